"""No statement of the request path reads a whole table, however it comes to be planned."""

import psycopg
import pytest

from fabroute.server.routing.records import HOUR, MINUTE
from fabroute.storage.buckets import refresh_buckets
from fabroute.storage.connection.bounded import SESSION
from fabroute.storage.reads import changes
from tests.plants import small_run
from tests.server.serving import MOMENT, sql

GROWING = {"transport_command", "edge_traversal", "telemetry_event", "bucket", "decision", "change_note"}
DECISIONS = """
    INSERT INTO fabroute.decision
        (command_id, called_at, replica, decision_time, shadow, origin, destination, outcome, path)
    SELECT command_id, decided_at, 'a', decided_at, false, origin, destination, 'fallback', path
    FROM fabroute.transport_command
"""
NOTES = """
    INSERT INTO fabroute.change_note (xid, source, command_ids)
    SELECT n::text::xid8, 'decision', '{a}' FROM generate_series(1, 100) AS n, generate_series(1, 50)
"""


def scans(plan):
    if plan.get("Relation Name") in GROWING:
        yield plan
    for child in plan.get("Plans", ()):
        yield from scans(child)


@pytest.mark.parametrize("pooled", [False, True], ids=["own session", "behind a pooler"])
def test_every_read_is_an_index_range(plant_url, plant, pooled):
    refresh_buckets(plant)
    late = f"observed_at BETWEEN fabroute.moment({MOMENT - 3 * MINUTE}) AND fabroute.moment({MOMENT})"
    for statement in (DECISIONS, NOTES, f"UPDATE fabroute.telemetry_event SET value = 2 WHERE {late}"):
        sql(plant, statement)
    with psycopg.connect(plant_url, autocommit=True) as connection:
        connection.execute("ANALYZE" if pooled else SESSION)
        snapshot = connection.execute("SELECT pg_current_snapshot()::text").fetchone()[0]
        since = f"""'{snapshot}', '["{small_run().commands[0].command_id}"]', {MOMENT - HOUR}"""
        reads = {
            changes.CHANGES: since,
            changes.CHANGES_AND_RANGE: f"{since}, {MOMENT}, {MOMENT + MINUTE}",
            changes._changes(with_range=False, news_only=True): since,
            changes._changes(with_range=True, news_only=True): f"{since}, {MOMENT}, {MOMENT + MINUTE}",
            changes.MINUTES: f"{MOMENT - 5 * MINUTE}, {MOMENT}",
        }
        found = []
        for number, (statement, parameters) in enumerate(reads.items()):
            connection.execute(f"PREPARE read_{number} AS {statement}")
            explain = f"EXPLAIN (ANALYZE, FORMAT JSON) EXECUTE read_{number}({parameters})"
            found += scans(connection.execute(explain).fetchone()[0][0]["Plan"])
    assert {scan["Relation Name"] for scan in found} == GROWING
    for scan in found:
        assert scan.get("Index Cond") or scan.get("Recheck Cond"), scan
        assert scan["Actual Rows"] + scan.get("Rows Removed by Filter", 0) < 200, scan
