"""What the RPCs accept, refuse and answer."""

import math
import time

import grpc
import pytest
from google.protobuf.timestamp_pb2 import Timestamp
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.server.routing.records import MINUTE, SECOND
from fabroute.server.rpc import requests
from fabroute.server.rpc.client import open_channel
from fabroute.server.rpc.servicer import SERVICE
from fabroute.server.running import local_server
from fabroute.v1 import routing_pb2 as pb
from tests.plants import small_run
from tests.server.serving import (
    BY_LIFT_A,
    MOMENT,
    failure,
    fill,
    is_serving,
    peek,
    score_request,
    select_request,
)


@pytest.fixture(scope="module")
def server(new_database):
    _, engine = new_database()
    fill(engine)
    with local_server(engine) as server:
        yield server


def command(**fields):
    return {"command": pb.Command(**fields)}


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("command.origin", command(origin="A" * 257)),
        ("command.command_id", command(command_id="a\0")),
        ("command.carrier_id", command(carrier_id="\0")),
        ("command.carrier_type", command(carrier_type="型" * 257)),
        ("command.destination", command(destination=BY_LIFT_A[0])),
        ("command.deadline", command(deadline=Timestamp(seconds=2**62))),
        ("command.visited[1]", command(visited=["A", ""])),
        ("command.current_route.nodes", command(current_route=pb.Path(nodes=["A"] * 1026))),
        ("command.alternatives", command(alternatives=[pb.Alternative(node="A")] * 257)),
        ("command.alternatives[0].node", command(alternatives=[pb.Alternative()])),
        (
            "command.alternatives[0].extra_seconds",
            command(alternatives=[pb.Alternative(node="A", extra_seconds=math.inf)]),
        ),
        ("candidates", {"candidates": [pb.Path(nodes=BY_LIFT_A)] * 65}),
        ("candidates[1].nodes[0]", {"candidates": [pb.Path(), pb.Path(nodes=["\0"])]}),
        ("closed.nodes", {"closed": pb.Closures(nodes=["A"] * 10_001)}),
        ("closed.edges[0].to_node", {"closed": pb.Closures(edges=[pb.Edge(from_node="A")])}),
        ("decision_time", {"decision_time": Timestamp(nanos=-1)}),
        ("decision_time", {"decision_time": Timestamp(seconds=-62_135_596_800)}),
        ("decision_time", {"decision_time": Timestamp(seconds=MOMENT // 1000)}),
        ("risk_tolerance", {"risk_tolerance": math.nan}),
        ("risk_tolerance", {"risk_tolerance": 1.01}),
        ("rule", {"rule": 9}),
    ],
)
def test_a_malformed_request_is_refused_naming_the_field(server, field, change):
    request = select_request()
    request.MergeFrom(pb.SelectRouteRequest(**change))
    code, message = failure(lambda: server.stub.SelectRoute(request))
    assert code == grpc.StatusCode.INVALID_ARGUMENT
    assert message.startswith(f"{field} ")


@pytest.mark.parametrize("field", ["command_id", "origin", "destination"])
def test_a_decision_needs_its_command(server, field):
    request = select_request()
    request.command.ClearField(field)
    assert failure(lambda: server.stub.SelectRoute(request))[1] == f"command.{field} is empty"
    assert failure(lambda: server.stub.ScoreCandidates(pb.ScoreCandidatesRequest()))[1].startswith("command ")


def test_alternatives_and_the_carrier_reach_the_request():
    message = select_request()
    message.command.carrier_id = "007"
    message.command.alternatives.add(node="STK-2A", extra_seconds=30)
    message.command.alternatives.add(node=message.command.origin)
    request = requests.select_call(message).request
    assert (request.carrier_id, list(request.alternatives)) == ("007", [("STK-2A", 30)])


def test_bytes_that_do_not_parse_and_oversized_messages_are_refused(server):
    with open_channel(server.address) as channel:
        raw = channel.unary_unary(f"/{SERVICE}/SelectRoute")
        not_utf8 = select_request("zz").SerializeToString().replace(b"zz", b"\xff\xfe")
        assert failure(lambda: raw(not_utf8))[0] == grpc.StatusCode.INVALID_ARGUMENT
        oversized = b"x" * (requests.MAX_MESSAGE_BYTES + 1)
        assert failure(lambda: raw(oversized))[0] == grpc.StatusCode.RESOURCE_EXHAUSTED


def test_a_request_at_the_limits_is_answered(server):
    long_path = pb.Path(nodes=[str(number) for number in range(1025)])
    candidates = [pb.Path(nodes=BY_LIFT_A)] + [long_path] * 63
    closed = pb.Closures(devices=[str(number) for number in range(10_000)])
    answer = server.stub.SelectRoute(select_request("型" * 256, candidates=candidates, closed=closed))
    assert tuple(answer.selected.path.nodes) == BY_LIFT_A
    assert len(answer.candidates) == 64


def test_an_answer_carries_its_basis_and_adds_up(server):
    answer = peek(server.stub, MOMENT + 59 * SECOND + 7)
    assert answer.basis.model_id == "1"
    assert answer.basis.decision_time.ToMicroseconds() == MOMENT + 59 * SECOND + 7
    assert answer.basis.telemetry_cutoff.ToMicroseconds() == MOMENT - MINUTE
    assert answer.selected in answer.candidates
    for candidate in answer.candidates:
        nodes, edges = candidate.path.nodes, candidate.edges
        assert [edge.edge.from_node for edge in edges] == nodes[:-1]
        assert [edge.edge.to_node for edge in edges] == nodes[1:]
        assert candidate.queue_seconds == pytest.approx(sum(edge.queue_seconds for edge in edges))
        assert candidate.transfer_seconds == pytest.approx(sum(edge.transfer_seconds for edge in edges))
        assert candidate.total_seconds == pytest.approx(candidate.queue_seconds + candidate.transfer_seconds)
        assert candidate.risks == [max(level) for level in zip(*(edge.risks for edge in edges), strict=True)]
        assert len(candidate.risks) == len(answer.basis.risk_thresholds)
        assert not candidate.HasField("miss_probability")
        assert not candidate.HasField("explanation")


def test_scores_keep_the_order_of_the_request(server):
    paths = [(BY_LIFT_A[0], "NOWHERE", BY_LIFT_A[-1]), BY_LIFT_A, BY_LIFT_A[:2], ()]
    scores = server.stub.ScoreCandidates(score_request(candidates=[pb.Path(nodes=p) for p in paths]))
    assert [(tuple(one.path.nodes), one.status) for one in scores.candidates] == [
        (paths[0], pb.CANDIDATE_STATUS_UNSUPPORTED),
        (paths[1], pb.CANDIDATE_STATUS_SCORED),
        (paths[2], pb.CANDIDATE_STATUS_INFEASIBLE),
        (paths[3], pb.CANDIDATE_STATUS_INFEASIBLE),
    ]


@pytest.mark.parametrize(
    "closed",
    [
        pb.Closures(devices=["LIFT-A"]),
        pb.Closures(nodes=["STK-2A"]),
        pb.Closures(edges=[pb.Edge(from_node="STK-1A", to_node="STK-2A")]),
    ],
)
def test_closures_reach_the_router(server, closed):
    answer = peek(server.stub, candidates=[pb.Path(nodes=BY_LIFT_A)], closed=closed)
    assert answer.fallback_reason == pb.FALLBACK_REASON_NO_USABLE_CANDIDATE
    assert answer.candidates[0].status == pb.CANDIDATE_STATUS_INFEASIBLE


def test_tolerance_deadline_and_explain_reach_the_router(server):
    assert peek(server.stub, risk_tolerance=1).outcome == pb.OUTCOME_WITHIN_TOLERANCE
    assert peek(server.stub, risk_tolerance=0).outcome == pb.OUTCOME_OVER_TOLERANCE
    request = select_request(dry_run=True, explain=True)
    request.command.deadline.FromMicroseconds(MOMENT + SECOND)
    chosen = server.stub.SelectRoute(request).selected
    assert chosen.miss_probability > 0.9
    worst = max(chosen.edges, key=lambda edge: edge.queue_seconds)
    why = chosen.explanation
    assert (why.bottleneck_edge, why.bottleneck_queue_seconds) == (worst.edge, worst.queue_seconds)
    assert why.bottleneck_device in why.summary
    assert why.drivers[0].meaning


def test_no_decision_time_means_now(server):
    before = time.time_ns() // 1000
    answer = server.stub.SelectRoute(select_request(at=None, dry_run=True))
    assert before <= answer.basis.decision_time.ToMicroseconds() <= time.time_ns() // 1000


def test_health_and_reflection(server):
    with open_channel(server.address) as channel:
        assert is_serving(channel)
        assert is_serving(channel, SERVICE)
        reflected = ProtoReflectionDescriptorDatabase(channel)
        assert SERVICE in reflected.get_services()
        assert reflected.FindFileContainingSymbol(SERVICE).name == "fabroute/v1/routing.proto"


def rarely(odd, usual):
    return st.integers(0, 19).flatmap(lambda draw: odd if draw == 7 else usual)


names = rarely(st.text(max_size=300), st.sampled_from([node.node_id for node in small_run().nodes]))
paths = st.builds(pb.Path, nodes=st.just(BY_LIFT_A) | st.lists(names, max_size=5))
times = rarely(
    st.builds(Timestamp, seconds=st.integers(-(2**63), 2**63 - 1), nanos=st.integers(-(2**31), 2**31 - 1)),
    st.builds(Timestamp, seconds=st.sampled_from([MOMENT // SECOND] * 6 + [0, 7_258_118_399])),
)
shared_fields = {
    "command": st.builds(
        pb.Command,
        command_id=names,
        origin=st.just(BY_LIFT_A[0]) | names,
        destination=st.just(BY_LIFT_A[-1]) | names,
        carrier_type=names,
        priority=st.none() | st.integers(-(2**31), 2**31 - 1),
        deadline=st.none() | times | st.just(Timestamp(seconds=253_402_300_799)),
        visited=st.lists(names, max_size=2),
        current_route=st.none() | paths,
        alternatives=st.lists(
            st.builds(pb.Alternative, node=names, extra_seconds=rarely(st.floats(), st.floats(-60, 600))),
            max_size=3,
        ),
    ),
    "candidates": st.lists(paths, max_size=3),
    "decision_time": times,
    "closed": st.none() | st.builds(pb.Closures, nodes=st.lists(names, max_size=2)),
    "explain": st.booleans(),
}
any_request = st.builds(pb.ScoreCandidatesRequest, **shared_fields) | st.builds(
    pb.SelectRouteRequest,
    **shared_fields,
    risk_tolerance=st.none() | rarely(st.floats(), st.floats(0, 1)),
    rule=rarely(st.integers(-1, 5), st.integers(0, 2)),
    shadow=st.booleans(),
)


def test_any_request_is_answered_or_refused_as_malformed(server):
    @settings(max_examples=100)
    @given(any_request)
    def holds(request):
        selecting = isinstance(request, pb.SelectRouteRequest)
        try:
            answer = (server.stub.SelectRoute if selecting else server.stub.ScoreCandidates)(request, 20)
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.INVALID_ARGUMENT
            return
        assert all(math.isfinite(one.total_seconds) for one in answer.candidates)
        if selecting:
            assert answer.HasField("selected") != (answer.outcome == pb.OUTCOME_FALLBACK)
            assert answer.fallback_reason != pb.FALLBACK_REASON_DATABASE_UNAVAILABLE

    holds()
    assert server.flush()
    assert server.metrics.registry.get_sample_value("fabroute_decisions_lost_total") == 0
