"""The SQL on the DBA's page, run by psql as the page says."""

import re
import subprocess
from datetime import UTC, datetime
from pathlib import Path

from fabroute.storage.embedded.programs import program_folder
from tests.jobs.importer.exports import TAIPEI

PAGE = (Path(__file__).parents[3] / "docs/dbas/dba.md").read_text()
BY_HAND, MCS_TABLES, FEED = re.findall(r"```sql\n(.*?)```", PAGE, re.DOTALL)

FIRST_MINUTES = """
    INSERT INTO mcs.job_history VALUES
        ('07', 'CST1', '01', '03', '01, 02, 03', 50, '2026-05-19 08:00', NULL, NULL);
    INSERT INTO mcs.move_history VALUES
        ('07', 1, '01', '02', 'STK', '2026-05-19 08:00', '2026-05-19 08:01', '2026-05-19 08:02', 0),
        ('07', 2, '02', '03', 'OHS', '2026-05-19 08:02', NULL, NULL, NULL);
    INSERT INTO mcs.transfer_event VALUES
        ('2026-05-19 08:00', '01', '02', 'CarrierWaitIn', NULL),
        ('2026-05-19 08:00', '01', '02', 'CarrierWaitIn', NULL),
        ('2026-05-19 08:01', '01', '', 'ZoneUsage', 0.5), ('2026-05-19 08:01', '01', '', 'DoorOpened', NULL);
"""
ABORTED = """
    UPDATE mcs.job_history SET end_time = '2026-05-19 08:05', result_code = 4, planned_route = '01, 09, 03';
    UPDATE mcs.move_history SET leave_time = '2026-05-19 08:05', result_code = 4 WHERE step = 2;
    INSERT INTO mcs.transfer_event VALUES ('2026-05-19 08:04', '02', NULL, 'CraneAlarmSet', NULL);
"""


def psql(url, script, **variables):
    settings = [f"--set={name}={value}" for name, value in {"ON_ERROR_STOP": 1, **variables}.items()]
    subprocess.run([program_folder() / "psql", "-Xq", *settings, url], input=script, text=True, check=True)


def at(minute):
    return datetime(2026, 5, 19, 8, minute, tzinfo=TAIPEI)


def test_insert_and_copy(site, database_url):
    psql(database_url, BY_HAND)
    assert site.rows("command_id, path", "transport_command") == [("000417", ["0012", "0340", "0056"])]
    assert site.rows("seq, from_node, outcome", "edge_traversal") == [
        (1, "0012", "completed"),
        (2, "0340", "completed"),
    ]


def test_a_backfill_and_then_an_overlapping_live_feed(site, database_url):
    psql(database_url, MCS_TABLES + FIRST_MINUTES + FEED, since="2026-04-01", recorded_at="NULL")
    began = datetime.now(UTC)
    psql(database_url, ABORTED + FEED + FEED, since="2026-05-19 07:50", recorded_at="clock_timestamp()")

    assert site.rows("command_id, decided_at, path, ended_at, recorded_at", "transport_command") == [
        ("07", at(0), ["01", "02", "03"], at(5), None)
    ]
    live = f"coalesce(recorded_at >= '{began}', false)"
    assert site.rows(f"seq, device, queued_at, completed_at, outcome, {live}", "edge_traversal") == [
        (1, "STK", at(0), at(2), "completed", False),
        (2, "OHS", at(2), at(5), "aborted", True),
    ]
    assert site.rows(f"observed_at, node_id, to_node, kind, value, {live}", "telemetry_event") == [
        (at(0), "01", "02", "waiting", 1, False),
        (at(0), "01", "02", "waiting", 1, False),
        (at(1), "01", None, "zone_busy", 0.5, False),
        (at(4), "02", None, "crane_down", 1, True),
    ]
