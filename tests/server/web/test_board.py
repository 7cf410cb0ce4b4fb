"""What the page says when something is missing."""

import json
from contextlib import closing, contextmanager

from fabroute.server.routing.records import SECOND
from fabroute.server.running import local_server
from fabroute.server.web.board import Board
from fabroute.server.web.lookout import Lookout
from fabroute.server.web.stories import call_in_full
from fabroute.storage.reads.plant_log import FEEDS
from fabroute.storage.reads.recent_decisions import LoggedCall
from tests.conftest import connected
from tests.server.serving import eventually, sql


@contextmanager
def first_look(engine):
    with local_server(engine) as server, closing(Board(Lookout(server.advisor), engine, None)) as board:
        yield json.loads(eventually(lambda: board.snapshot()[0], 120))


def test_an_old_log_that_nobody_asks_about_is_stale_and_offers_its_end(plant):
    with first_look(plant) as now:
        assert now["stale"] and "as it stood on 5 Jan 2026 at 08:00" in now["warnings"][0]
        ends = (f"(SELECT max({own}) FROM fabroute.{table})" for table, own in FEEDS.items())
        assert [(now["log_end"] - 1,)] == sql(plant, f"SELECT fabroute.micros(least({', '.join(ends)}))")


def test_with_no_model_it_says_how_to_build_one(engine):
    with first_look(engine) as now:
        assert "fabroute rebuild" in now["warnings"][0]
        assert (now["map_id"], now["seen"], now["pulse"]["calls"]) == (None, False, 0)


def test_with_no_database_it_says_so(databases):
    with connected(databases.url("never_made")) as engine, first_look(engine) as now:
        assert now["stale"] and "database" in now["warnings"][0]
        assert (now["pulse"], now["seen"]) == (None, False)


def test_a_carrier_that_went_its_own_way_is_not_held_to_the_promise():
    moves = [("Z", "A", 0, 5 * SECOND), ("A", "C", 0, 40 * SECOND), ("C", "D", None, 90 * SECOND)]
    blank = dict.fromkeys(LoggedCall._fields)
    given = {"decision_time": 10 * SECOND, "origin": "A", "path": ["A", "B", "D"], "moves": moves}

    told = call_in_full(LoggedCall(**blank | given), None)

    assert (told["followed"], told["actual_seconds"], told["taken"]["nodes"]) == (False, 80, "A › C › D")
