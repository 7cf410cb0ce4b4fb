"""Shadow-mode figures, from the decision log and the rows that followed."""

from contextlib import closing
from itertools import pairwise

import pytest

from fabroute.jobs.evaluation.shadow import read_decision_log
from fabroute.server.routing.records import SECOND, Command, Traversal
from fabroute.server.running import local_server
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.decisions import DecisionRow, append_decisions
from tests.server.serving import DESTINATION, MOMENT, ORIGIN, fill, insert, select_request

ADVISED, USUAL, ODD = ("A", "B", "Z"), ("A", "C", "Z"), ("A", "D", "Z")


def call(command_id, path=ADVISED, *, second=0, **changes):
    at = MOMENT + second * SECOND
    row = DecisionRow(
        command_id, at, "replica", at, "1", True, path[0], path[-1], None, "within_tolerance", None
    )
    scored = [(ADVISED, 100.0), (USUAL, 130.0)]
    row = row._replace(
        path=path, total_seconds=100.0, total_p90_seconds=150.0, top_risk=0.1, candidates=scored
    )
    return row._replace(**changes)


def fallback(command_id, reason):
    return DecisionRow(command_id, MOMENT, "replica", MOMENT, None, True, "A", "Z", None, "fallback", reason)


def moves(command_id, path, seconds_each=50):
    times = [MOMENT + step * seconds_each * SECOND for step in range(len(path))]
    return [
        Traversal(command_id, seq, *edge, None, times[seq], times[seq] + SECOND, times[seq + 1])
        for seq, edge in enumerate(pairwise(path))
    ]


def planned(command_id, path, **changes):
    return Command(command_id, MOMENT, path[0], path[-1], path, **changes)


def read(engine, calls, traversals=(), commands=()):
    with closing(BoundedConnection(engine)) as link:
        append_decisions(link, calls)
    insert(engine, "edge_traversal", traversals)
    insert(engine, "transport_command", commands)
    return read_decision_log(engine)


def test_the_figures_equal_values_worked_by_hand(engine):
    calls = [call(name) for name in ("quick", "slow", "usual", "odd", "planned", "unheard")]
    calls += [fallback("f1", "stale_data"), fallback("f2", "stale_data"), fallback("f3", "no_model")]
    taken = (
        moves("quick", ADVISED, 45) + moves("slow", ADVISED, 80) + moves("usual", USUAL) + moves("odd", ODD)
    )

    log = read(engine, calls, taken + moves("f1", USUAL), [planned("planned", USUAL)])

    figures = log.shadow.figures
    assert log.live is None
    assert (figures.calls, figures.fallbacks) == (9, {"stale_data": 2, "no_model": 1})
    assert (figures.compared, figures.differed, figures.differed_share) == (5, 3, 0.6)
    assert (figures.priced, figures.mean_saving_seconds, figures.total_saving_seconds) == (2, 30, 60)
    assert figures.saving_share == pytest.approx(60 / (2 * 100 + 2 * 130))
    assert (figures.arrived, figures.mean_predicted_seconds, figures.mean_actual_seconds) == (2, 100, 125)
    assert (figures.errors["mae"], figures.within_p90) == (35, 0.5)


def test_a_retry_replaces_the_advice_and_a_call_from_a_relay_does_not(engine):
    calls = [call("c", USUAL), call("c", ADVISED, second=1), call("c", ("B", "D", "Z"), second=60)]

    figures = read(engine, calls, moves("c", ADVISED)).shadow.figures

    assert (figures.calls, figures.compared, figures.differed, figures.arrived) == (3, 1, 0, 1)


def test_the_route_taken_overrules_the_plan(engine):
    figures = read(engine, [call("c")], moves("c", USUAL), [planned("c", ADVISED)]).shadow.figures

    assert (figures.compared, figures.differed) == (1, 1)


def test_a_command_that_was_cancelled_or_is_off_its_plan_is_not_compared(engine):
    commands = [planned("cancelled", USUAL, ended_at=MOMENT + SECOND), planned("strayed", ADVISED)]

    log = read(engine, [call("cancelled"), call("strayed")], moves("strayed", ODD[:2]), commands)

    assert (log.shadow.figures.compared, log.shadow.figures.differed_share) == (0, None)


def test_a_route_to_an_alternative_is_compared_like_any_other(engine):
    near, beyond = ("A", "Y"), ("A", "Y", "Z")
    names = ("followed", "passed through", "passing", "planned")
    scored = [(near, 100.0), (beyond, 160.0)]
    calls = [call(name, near, destination="Z", candidates=scored) for name in names]
    taken = moves("followed", near) + moves("passed through", beyond) + moves("passing", near)

    log = read(engine, calls, taken, [planned("passing", beyond), planned("planned", near)])

    found = {advice.command_id: (result.saving, result.actual) for advice, result in log.answers}
    assert found == dict(zip(names, [(0, 50), (60, 100), (60, None), (0, None)], strict=True))


def test_live_calls_are_counted_apart(engine):
    calls = [call("tried"), call("obeyed", shadow=False, candidates=None)]

    log = read(engine, calls, moves("tried", USUAL) + moves("obeyed", ADVISED))

    assert (log.shadow.figures.calls, log.shadow.figures.differed) == (1, 1)
    assert (log.live.figures.calls, log.live.figures.differed, log.live.figures.arrived) == (1, 0, 1)


def test_a_servers_shadow_calls_give_the_saving_that_it_answered(engine):
    fill(engine)
    with local_server(engine) as server:
        answer = server.stub.SelectRoute(select_request("tried", shadow=True), timeout=60)
        server.stub.SelectRoute(select_request("lost", origin="nowhere", shadow=True), timeout=60)
        server.stub.SelectRoute(select_request("glance", dry_run=True), timeout=60)
    slowest = max(answer.candidates, key=lambda candidate: candidate.total_seconds)
    route = tuple(slowest.path.nodes)
    insert(engine, "edge_traversal", moves("tried", route))

    figures = read_decision_log(engine).shadow.figures

    assert (route[0], route[-1]) == (ORIGIN, DESTINATION)
    assert (figures.calls, figures.fallbacks, figures.differed) == (2, {"no_usable_candidate": 1}, 1)
    assert figures.total_saving_seconds == pytest.approx(
        slowest.total_seconds - answer.selected.total_seconds
    )
