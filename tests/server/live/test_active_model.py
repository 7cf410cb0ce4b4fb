"""Which model answers: none, a new one with no restart, and never a damaged one."""

import gzip
import re

import grpc
import pytest

from fabroute.server.running import local_server
from fabroute.storage.models import activate_model
from fabroute.v1 import routing_pb2 as pb
from tests.server.serving import (
    eventually,
    failure,
    model_bytes,
    peek,
    score_request,
    select_request,
    sql,
    store_model,
)


def test_with_no_model_the_server_falls_back_until_one_is_built(plant):
    sql(plant, "DELETE FROM fabroute.model")
    with local_server(plant) as server:
        answer = server.stub.SelectRoute(select_request())
        assert (answer.outcome, answer.fallback_reason) == (pb.OUTCOME_FALLBACK, pb.FALLBACK_REASON_NO_MODEL)
        assert "fabroute rebuild" in answer.detail
        code, _ = failure(lambda: server.stub.ScoreCandidates(score_request()))
        assert code == grpc.StatusCode.FAILED_PRECONDITION
        store_model(plant)
        assert peek(server.stub).HasField("selected")


def test_a_new_model_takes_over_with_no_gap_and_a_rollback_restores_the_answers(plant, server):
    server.stub.SelectRoute(select_request())
    first = peek(server.stub)

    def answered_by(model_id):
        answer = peek(server.stub)
        assert answer.HasField("selected")
        return answer.basis.model_id == model_id

    newer = store_model(plant, model_bytes(max_trees=2))
    eventually(lambda: answered_by(newer))
    assert peek(server.stub).candidates != first.candidates
    activate_model(plant, first.basis.model_id)
    eventually(lambda: answered_by(first.basis.model_id))
    assert peek(server.stub) == first


def from_a_newer_release():
    document = gzip.decompress(model_bytes())
    return gzip.compress(re.sub(rb'"format_version":\d+', b'"format_version":99', document, count=1))


@pytest.mark.parametrize(
    ("content", "cause"), [(lambda: model_bytes()[:5000], "corrupt"), (from_a_newer_release, "format 99")]
)
def test_an_unreadable_model_is_never_loaded(plant, server, caplog, content, cause):
    before = peek(server.stub)
    store_model(plant, content())
    eventually(lambda: "the active model cannot be loaded" in caplog.messages)
    assert peek(server.stub) == before
    with local_server(plant) as restarted:
        answer = peek(restarted.stub)
    assert answer.fallback_reason == pb.FALLBACK_REASON_NO_MODEL
    assert cause in answer.detail
