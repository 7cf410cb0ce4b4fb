"""Each edge's figures reach its own message."""

from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.server.calls import Reply
from fabroute.server.routing.answer import Answer, CandidateScore, Outcome, Status
from fabroute.server.rpc.responses import score_bytes
from fabroute.v1 import routing_pb2 as pb


@settings(max_examples=10)
@given(
    st.lists(st.text() | st.just("搬" * 256), min_size=2, max_size=4),
    st.lists(st.floats(0, 1), min_size=1, max_size=8),
    st.floats(0, 1e9),
)
def test_edge_scores_are_what_protobuf_builds(path, risks, seconds):
    edges = [
        pb.EdgeScore(
            edge=pb.Edge(from_node=start, to_node=end),
            queue_seconds=seconds * number,
            transfer_seconds=seconds + number,
            risks=risks,
            device=start,
            times_seen=number,
        )
        for number, (start, end) in enumerate(pairwise(path))
    ]
    score = CandidateScore(
        path,
        Status.SCORED,
        risks=risks,
        edge_queue_seconds=[edge.queue_seconds for edge in edges],
        edge_transfer_seconds=[edge.transfer_seconds for edge in edges],
        edge_risks=[risks] * len(edges),
        edge_devices=path[:-1],
        edge_times_seen=range(len(edges)),
    )
    encoded = score_bytes(Reply(Answer(Outcome.FALLBACK, [score]), 0))
    built = pb.ScoreCandidatesResponse.FromString(encoded).candidates[0]
    expected = pb.CandidateScore(path=pb.Path(nodes=path), status=built.status, risks=risks, edges=edges)
    assert built.SerializeToString() == expected.SerializeToString()
