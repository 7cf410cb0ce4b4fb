from dataclasses import replace

import pytest

from fabroute.server.routing.records import HOUR
from tests.jobs.evaluation.quick import run_quickly
from tests.jobs.evaluation.test_shadow import ADVISED, USUAL, call, fallback, moves, read
from tests.plants import small_run, write_run

DEVICE_NAMES = {
    "LIFT-A": "<b>STK</b>",
    "LIFT-B": "一號升降機",
    "SHUTTLE-1": "007",
    "SHUTTLE-2": 'R&amp;D "2" %{z}',
    "CRANE-1A": "</script><img src=x>",
}
COMMAND_NAME = "<i>{{ 7 * 7 }}</i>指令"


@pytest.fixture(scope="module")
def awkward_report(new_database, tmp_path_factory):
    """The page and the JSON for a plant with awkward names, dirty rows and shadow calls."""
    url, engine = new_database()
    run = small_run()
    run = run.before(run.start + 10 * HOUR)
    rows = [row._replace(device=DEVICE_NAMES.get(row.device, row.device)) for row in run.traversals]
    rows = [row for row in rows if row.completed_at > run.start + 7 * HOUR]
    write_run(engine, replace(run, traversals=rows, events=[run.events[0]._replace(kind="<u>odd</u>")]))
    calls = [call(COMMAND_NAME, top_risk=0.8), call("usual"), fallback("late", "stale_data")]
    read(engine, calls, moves(COMMAND_NAME, ADVISED) + moves("usual", USUAL))
    page = tmp_path_factory.mktemp("report") / "report.html"
    finished = run_quickly(url, "report", "--output", page, "--ablate", "--json")
    return page, finished.json
