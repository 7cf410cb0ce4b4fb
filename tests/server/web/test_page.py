"""The page's URLs, served by its real process."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from fabroute.server.routing.records import DAY, MINUTE, Closure, Command
from fabroute.server.web.board import DRY_RUNS_A_SECOND, SNAPSHOT_SECONDS
from tests.server.serving import DESTINATION, MOMENT, ORIGIN, insert, peek, select_request, sql
from tests.server.web.conftest import CARRIER, COMMAND, REASON
from tests.server.web.visiting import fetch, snapshot_where


def dry_run(watched, **parameters):
    time.sleep(1 / DRY_RUNS_A_SECOND)
    return fetch(watched.url, "/api/dry-run", **({"origin": ORIGIN, "destination": DESTINATION} | parameters))


def test_a_snapshot_shows_the_plant_at_the_servers_moment_in_the_sites_zone(watched):
    now = snapshot_where(watched.url)
    places = {device["name"]: device["at"] for device in fetch(watched.url, "/api/map").json["devices"]}

    assert (now["time"], now["date"], now["replay"]) == ("17:00:00", "Mon 5 Jan 2026 · Asia/Taipei", True)
    assert now["closures"] == [
        {
            "what": "SHUTTLE-2",
            "at": places["SHUTTLE-2"],
            "reason": REASON,
            "holds": True,
            "starts": "16:59",
            "ends": "17:30",
        }
    ]
    assert sum(device["present"] for device in now["devices"]) > 0
    assert (now["pulse"]["calls"], now["pulse"]["fallbacks"]) == (2, 1)
    assert all(0 <= lag < 600 for lag in now["pulse"]["feed_lags"].values())
    assert [(call["command_id"], call["time"], call["fallback"]) for call in now["calls"]] == [
        ("lost", "17:00:00", "no usable route"),
        (COMMAND, "16:51:00", None),
    ]


def test_a_decision_sets_its_rivals_and_its_promise_beside_what_happened(watched):
    (listed,) = fetch(watched.url, "/api/search", text=CARRIER).json
    told = fetch(watched.url, "/api/decision", command=COMMAND, called_at=listed["called_at"]).json
    chosen, *rivals = told["routes"]
    selected = watched.answer.selected

    assert (told["actual_seconds"], told["followed"]) == (100 * len(selected.edges), True)
    assert (told["p90_seconds"], told["why"]) == (selected.total_p90_seconds, watched.answer.detail)
    assert chosen["chosen"] and chosen["nodes"] == " › ".join(selected.path.nodes)
    assert rivals and all(rival["corners"] != chosen["corners"] for rival in rivals)
    assert {tuple(route["corners"][0]) for route in told["routes"]} == {tuple(chosen["corners"][0])}


def test_a_search_takes_any_part_of_an_id_as_text(watched):
    insert(
        watched.engine, "transport_command", [Command("lost", MOMENT + DAY, "A", "B", ["A", "B"], "CST-77")]
    )

    for text, found in (
        ("<IMG", [COMMAND]),
        ("007", [COMMAND]),
        ("st-7", ["lost"]),
        ("%", []),
        ("' OR ''='", []),
    ):
        assert [call["command_id"] for call in fetch(watched.url, "/api/search", text=text).json] == found


def test_a_dry_run_answers_as_the_rpc_does_and_leaves_no_trace(watched):
    told, answer = dry_run(watched, origin=f" {ORIGIN} ").json, peek(watched.stub)

    assert told["total_seconds"] == pytest.approx(answer.selected.total_seconds)
    assert told["routes"][0]["nodes"] == " › ".join(answer.selected.path.nodes)
    watched.server.flush()
    assert sql(watched.engine, "SELECT count(*) FROM fabroute.decision") == [(2,)]


@pytest.mark.parametrize(
    ("path", "parameters", "status", "words"),
    [
        ("dry-run", {"origin": "etch 1", "destination": DESTINATION}, 400, "The nearest is “ETCH-1”"),
        ("dry-run", {"origin": ORIGIN}, 400, "Give the destination"),
        ("dry-run", {"origin": "lift-a", "destination": DESTINATION}, 400, "“LIFT-A” is a device"),
        ("now", {"at": "03:10"}, 400, "Give the time as"),
        ("now", {"at": "9" * 40}, 400, "Give the time as"),
        ("carrier", {"id": "nobody"}, 400, "no command 'nobody'"),
        ("search", {"text": "x" * 257}, 400, "at most 256"),
        ("search", {"text": "a\0b"}, 400, "no NUL"),
        ("decision", {"command": "lost", "called_at": "soon"}, 400, "whole number"),
        ("decision", {"command": "lost", "called_at": 1}, 404, "no longer holds"),
    ],
)
def test_bad_input_is_named(watched, path, parameters, status, words):
    snapshot_where(watched.url)
    fetched = fetch(watched.url, f"/api/{path}", **parameters)

    assert fetched.status == status and words in fetched.json["error"]


def test_many_pages_cost_the_server_no_more_than_one(watched, monkeypatch):
    looks, advisor = [], watched.server.advisor
    inspect = advisor.inspect
    monkeypatch.setattr(advisor, "inspect", lambda function: looks.append(function) or inspect(function))
    began = time.monotonic()
    with ThreadPoolExecutor(10) as pages:
        assert set(pages.map(lambda _: fetch(watched.url, "/api/now").status, range(60))) == {200}
        # The plant and the carriers are each looked at once, however many ask.
        assert (
            max(Counter(look.__code__ for look in looks).values(), default=0)
            <= 2 + (time.monotonic() - began) / SNAPSHOT_SECONDS
        )

        began, ends = time.monotonic(), {"origin": ORIGIN, "destination": DESTINATION}
        statuses = list(pages.map(lambda _: fetch(watched.url, "/api/dry-run", **ends).status, range(20)))
    assert 429 in statuses and statuses.count(200) <= 1 + (time.monotonic() - began) * DRY_RUNS_A_SECOND


def test_it_only_reads_and_answers_only_to_this_hosts_names(watched):
    assert fetch(watched.url, "/api/now", method="POST").status == 405
    for path in ("/", "/api/map"):
        assert fetch(watched.url, path, {"Host": "plant.example"}).status == 403
        fetched = fetch(watched.url, path, {"Host": "localhost:8000"})
        assert fetched.status == 200 and "default-src 'none'" in fetched.headers["Content-Security-Policy"]


def test_decisions_are_filtered_by_fallback_node_and_time(watched):
    def found(**filters):
        return [call["command_id"] for call in fetch(watched.url, "/api/search", **filters).json]

    relay = watched.answer.selected.path.nodes[1]
    assert (found(), found(fallbacks=1), found(node=relay.lower())) == (
        ["lost", COMMAND],
        ["lost"],
        [COMMAND],
    )
    assert found(node=ORIGIN, at=MOMENT - MINUTE) == [COMMAND]
    assert found(text=CARRIER, fallbacks=1) == []


def test_a_dry_run_at_another_time_moves_nobodys_page(watched):
    period = watched.server.advisor.inspect(lambda period: period)
    for minutes in (-300, -5, 0.5, 30):
        assert peek(watched.stub, at=MOMENT + round(minutes * MINUTE)).selected.path.nodes
        assert watched.server.advisor.inspect(lambda now: (now, now.moment)) == (period, MOMENT)


def test_a_viewer_sees_another_time_and_the_server_is_not_asked(watched, monkeypatch):
    snapshot_where(watched.url)
    earlier = MOMENT - 8 * MINUTE
    expected = peek(watched.stub, at=earlier).selected.total_seconds
    advisor, asked = watched.server.advisor, []
    answer = advisor.answer
    monkeypatch.setattr(advisor, "answer", lambda call, *rest: asked.append(call) or answer(call, *rest))

    then = fetch(watched.url, "/api/now", at="2026-01-05T16:52").json
    tried = fetch(watched.url, "/api/dry-run", origin=ORIGIN, destination=DESTINATION, at=earlier).json
    story = fetch(watched.url, "/api/carrier", id=CARRIER, at=earlier).json
    device = fetch(watched.url, "/api/device", name=watched.answer.selected.edges[0].device, at=earlier).json

    assert (then["moment"], then["time"], then["past"]) == (earlier, "16:52:00", True)
    assert [call["command_id"] for call in then["calls"]] == [COMMAND]
    assert not any(closure["holds"] for closure in then["closures"])
    assert tried["total_seconds"] == pytest.approx(expected)
    assert (story["story"], story["state"]) == (COMMAND, "under way")
    assert CARRIER in [carrier["carrier_id"] for carrier in device["there"]]
    assert {call.request.decision_time for call in asked} <= {MOMENT}
    assert snapshot_where(watched.url)["time"] == "17:00:00"


def test_a_closure_that_was_cancelled_is_not_still_to_come(watched):
    starts = MOMENT + 60 * MINUTE
    insert(watched.engine, "closure", [Closure(starts, starts, device="LIFT-A", recorded_at=MOMENT - MINUTE)])
    insert(watched.engine, "closure", [Closure(starts, None, device="LIFT-B", recorded_at=MOMENT - MINUTE)])

    now = snapshot_where(watched.url, lambda now: len(now["closures"]) > 1)

    assert [closure["what"] for closure in now["closures"]] == ["SHUTTLE-2", "LIFT-B"]


def test_a_silent_feed_is_called_stale(watched):
    # The log's last rows are three hours after MOMENT.
    watched.stub.SelectRoute(select_request("late", at=MOMENT + 600 * MINUTE, shadow=True), timeout=120)
    now = snapshot_where(watched.url, lambda now: now["stale_feeds"])

    assert now["stale"] and "Stale: no new rows in" in " ".join(now["warnings"])
    assert now["calls"][-1]["time"] == "5 Jan 16:51:00" and now["log_end"] is None
