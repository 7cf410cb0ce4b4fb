"""What a decision leaves behind: a row in the log, and load for later calls."""

from concurrent.futures import ThreadPoolExecutor

from sqlalchemy import text

from fabroute.server.routing.model import Model
from fabroute.server.routing.records import DAY, MINUTE, SECOND, Decision
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.running import local_server
from fabroute.server.settings import ServerSettings
from fabroute.v1 import routing_pb2 as pb
from tests.plants import small_run
from tests.server.routing.scenes import state_of
from tests.server.serving import (
    BY_LIFT_A,
    MOMENT,
    eventually,
    model_bytes,
    peek,
    score_request,
    select_request,
    sql,
)

ONLY_LIFT_A = [pb.Path(nodes=BY_LIFT_A)]


def send_batch(stub, at=MOMENT, **fields):
    for number in range(10):
        stub.SelectRoute(select_request(f"batch-{number}", at, candidates=ONLY_LIFT_A, **fields))


def logged(server, engine, columns="count(*)"):
    assert server.flush()
    return sql(engine, f"SELECT {columns} FROM fabroute.decision")


def counted(server, name):
    return server.metrics.registry.get_sample_value(f"fabroute_decisions_{name}")


def test_a_decision_is_logged_as_it_was_answered(plant, server):
    odd_id = "0'7\"); --\\ 搬送\n"
    request = select_request(odd_id, MOMENT + 123)
    request.command.deadline.FromMicroseconds(MOMENT + 5 * MINUTE)
    answer = server.stub.SelectRoute(request)
    chosen = answer.selected
    columns = "command_id, fabroute.micros(decision_time), model_id, shadow, path, total_seconds, top_risk"
    figures = chosen.total_seconds, chosen.risks[-1], chosen.miss_probability
    assert logged(server, plant, f"{columns}, miss_probability") == [
        (odd_id, MOMENT + 123, answer.basis.model_id, False, list(chosen.path.nodes), *figures)
    ]


def test_a_live_decision_is_logged_with_its_devices_its_reason_and_its_quickest_rivals(plant, server):
    request = select_request()
    request.command.carrier_id, request.command.priority = "007", 3
    answer = server.stub.SelectRoute(request)
    [(*about, candidates)] = logged(server, plant, "devices, carrier_id, priority, detail, arm, candidates")
    assert about == [[edge.device for edge in answer.selected.edges], "007", 3, answer.detail, None]
    assert all(edge.device and edge.times_seen for edge in answer.selected.edges)
    scored = [each for each in answer.candidates if each.status == pb.CANDIDATE_STATUS_SCORED]
    scored.sort(key=lambda each: (each != answer.selected, each.total_seconds))
    assert len(scored) > 1
    assert candidates == [[list(each.path.nodes), each.total_seconds] for each in scored[:5]]


def test_a_fallback_is_logged_with_its_reason(plant, server):
    server.stub.SelectRoute(select_request(origin="NOWHERE"))
    assert logged(server, plant, "outcome, fallback_reason, path") == [
        ("fallback", "no_usable_candidate", [])
    ]


def test_a_decision_counts_from_its_own_time_on_and_not_before(server):
    times = MOMENT - 1, MOMENT, MOMENT + SECOND
    before = [peek(server.stub, t) for t in times]
    send_batch(server.stub)
    assert [peek(server.stub, t) == earlier for t, earlier in zip(times, before, strict=True)] == [
        True,
        False,
        False,
    ]


def test_dry_runs_and_scores_leave_nothing(plant, server):
    before = peek(server.stub)
    send_batch(server.stub, dry_run=True, shadow=True)
    server.stub.ScoreCandidates(score_request())
    assert peek(server.stub) == before
    assert logged(server, plant) == [(0,)]


def test_shadow_calls_are_logged_with_their_candidates_and_are_no_load(plant, server):
    before = peek(server.stub)
    send_batch(server.stub, shadow=True)
    total = peek(server.stub, candidates=ONLY_LIFT_A).selected.total_seconds
    assert logged(server, plant, "shadow, candidates") == [(True, [[list(BY_LIFT_A), total]])] * 10
    assert peek(server.stub) == before


def test_the_shadow_setting_makes_every_call_a_shadow_call(plant):
    with local_server(plant, ServerSettings(shadow=True)) as server:
        before = peek(server.stub)
        send_batch(server.stub)
        assert logged(server, plant, "shadow") == [(True,)] * 10
        assert peek(server.stub) == before
        assert before.shadow and server.stub.SelectRoute(select_request()).shadow


def test_an_answer_says_whether_it_is_a_shadow_answer(server):
    answers = [server.stub.SelectRoute(select_request(shadow=shadow)) for shadow in (False, True)]
    assert [answer.shadow for answer in answers] == [False, True]


def test_a_retry_gets_the_same_answer_and_counts_once(plant, server):
    first = server.stub.SelectRoute(select_request())
    after_one = peek(server.stub)
    for _ in range(10):
        assert server.stub.SelectRoute(select_request()) == first
    assert logged(server, plant) == [(11,)]
    assert peek(server.stub) == after_one


def test_a_concurrent_batch_spreads_out(server):
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(server.stub.SelectRoute, [select_request(f"c{n}") for n in range(24)]))
    assert len({tuple(answer.selected.path.nodes) for answer in answers}) > 1


def test_concurrent_calls_get_the_answers_of_a_replay_in_their_order(plant, server):
    log = small_run().log()
    under_way = [command.command_id for command in log.commands if command.decided_at < MOMENT][-3:]
    ids = [*under_way, *(f"c{number}" for number in range(20))]
    # Commands are asked about again, and times step back and forth across minutes.
    requests = [select_request(ids[n % len(ids)], MOMENT + n * 37 % 150 * SECOND) for n in range(80)]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda request: server.stub.SelectRoute(request, timeout=30), requests))
    columns = "fabroute.micros(called_at), command_id, fabroute.micros(decision_time), path, total_seconds"
    rows = sorted(logged(server, plant, columns))
    assert len(rows) == len(requests)

    model = Model.from_bytes(model_bytes())
    router, state = Router(model, PolicySettings()), state_of(log, model.reference)
    for called_at, command_id, moment, path, seconds in rows:
        answer = router.select(Request(command_id, path[0], path[-1], moment), state)
        expected = answer.selected
        assert (tuple(path), seconds) == (expected.path, expected.total_seconds)
        log.decisions.append(
            Decision(command_id, moment, called_at, path[0], path)._replace(
                waiting_since=answer.waiting_since,
                total_seconds=expected.total_seconds,
                total_p90_seconds=expected.total_p90_seconds,
            )
        )
        command, moves, decisions = (
            [row for row in table if row.command_id == command_id]
            for table in (log.commands, log.traversals, log.decisions)
        )
        state.put_command(command_id, next(iter(command), None), moves, decisions)


def test_replicas_see_each_others_decisions(plant, server):
    with local_server(plant) as other:
        before = peek(other.stub)
        send_batch(server.stub)
        here = peek(server.stub)
        assert here != before
        eventually(lambda: peek(other.stub) == here)


def test_decisions_count_while_the_log_is_blocked_and_are_written_after(plant, server):
    before = peek(server.stub)
    with plant.begin() as blocker:
        blocker.execute(text("LOCK fabroute.decision IN SHARE MODE"))
        send_batch(server.stub)
        loaded = peek(server.stub)
        peek(server.stub, MOMENT - DAY)
        assert peek(server.stub) == loaded != before
        assert counted(server, "unwritten") == 10
    assert logged(server, plant) == [(10,)]
    assert peek(server.stub) == loaded


def test_decisions_beyond_the_bound_are_counted_as_lost(plant, server, monkeypatch):
    monkeypatch.setattr("fabroute.server.live.decision_log.MAX_UNWRITTEN", 4)
    with plant.begin() as blocker:
        blocker.execute(text("LOCK fabroute.decision IN SHARE MODE"))
        send_batch(server.stub)
    assert logged(server, plant) == [(4,)]
    assert (counted(server, "logged_total"), counted(server, "lost_total")) == (4, 6)


def test_a_row_that_the_database_rejects_takes_no_other_with_it(plant, server):
    sql(plant, "ALTER TABLE fabroute.decision ADD CHECK (command_id <> 'batch-3')")
    send_batch(server.stub)
    assert logged(server, plant) == [(9,)]
    assert counted(server, "lost_total") == 1


def test_stopping_flushes_the_log(plant):
    with local_server(plant) as server:
        send_batch(server.stub)
    assert sql(plant, "SELECT count(*) FROM fabroute.decision") == [(10,)]
