import gzip
import json
import random
from dataclasses import replace

import numpy as np
import pytest

from fabroute.server.routing.features.columns import FORMER_NAMES
from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.features.examples import build_examples
from fabroute.server.routing.model import Model, UnreadableModel
from fabroute.server.routing.network.groups import edge_means
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import HOUR, Log
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.training.model_fit import train
from fabroute.server.routing.training.preparation import TooLittleData, prepare
from tests.server.routing.scenes import QUICK, at, late_run, prepared, state_of, trips_along, until

TINY = QUICK.model_copy(update={"max_trees": 5})


def early_run():
    return late_run().before(late_run().start + 3 * HOUR)


def answer(model, log, request):
    return Router(model, PolicySettings()).select(request, state_of(log, model.reference))


def test_it_predicts_later_waits_better_than_each_edges_mean(model):
    later = build_examples(late_run().log(), model.encoder, until(), until() + 2 * HOUR)
    predicted = model.predictor.predict(later.features, later.edges)
    past = prepared().examples
    usual = edge_means(past.edges, past.queue, len(model.reference.graph.edges))[later.edges]
    assert np.abs(predicted.queue - later.queue).mean() < 0.95 * np.abs(usual - later.queue).mean()


def test_the_same_rows_in_any_order_and_the_same_seed_give_the_same_model():
    run = early_run()
    log, shuffled = run.log(), run.log()
    for rows in (shuffled.nodes, shuffled.commands, shuffled.traversals, shuffled.buckets):
        random.Random(0).shuffle(rows)
    first, second = (train(rows, run.end, TINY).model for rows in (log, shuffled))
    assert first.to_bytes() == second.to_bytes()
    reseeded = train(log, run.end, TINY.model_copy(update={"seed": 1})).model
    assert reseeded.predictor.fitted.corrections != first.predictor.fitted.corrections


def test_a_stored_model_gives_the_same_answers(model):
    restored = Model.from_bytes(model.to_bytes())
    request = Request("c", "ETCH-1", "LITHO-1", until(), deadline=until() + HOUR // 10, explain=True)
    log = late_run().log()
    assert answer(restored, log, request) == answer(model, log, request)
    assert (restored.settings, restored.summary()) == (model.settings, model.summary())


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:500] + bytes([data[500] ^ 1]) + data[501:],
        lambda data: gzip.compress(b"[]"),
        lambda data: gzip.compress(gzip.decompress(data).replace(b'"part":"Graph"', b'"part":"eval"')),
    ],
)
def test_a_corrupt_model_is_refused(model, damage):
    with pytest.raises(UnreadableModel, match="corrupt"):
        Model.from_bytes(damage(model.to_bytes()))


def test_a_newer_format_is_refused(model):
    document = json.loads(gzip.decompress(model.to_bytes()))
    document["map"]["format_version"] += 1
    with pytest.raises(UnreadableModel, match="Upgrade fabroute"):
        Model.from_bytes(gzip.compress(json.dumps(document).encode()))


def test_too_little_data_says_how_much_is_needed():
    with pytest.raises(TooLittleData, match=r"at least 100 completed traversals.*holds 6 from 3"):
        train(trips_along(["ABC"] * 3), at(10_000), TINY)


def test_traversals_alone_are_enough():
    run = early_run()
    log = Log(traversals=[row._replace(device=None) for row in run.traversals])
    model = train(log, run.end, TINY).model
    assert list(model.reference.silence_limits) == ["edge_traversal"]
    assert answer(model, log, Request("c", "ETCH-1", "LITHO-1", run.end)).selected


@pytest.mark.parametrize("queue_known", [True, False])
def test_a_plant_that_never_queues(queue_known):
    log = trips_along([("甲", '{"map":1}')] * 120)
    if not queue_known:
        log.traversals = [row._replace(queued_at=None) for row in log.traversals]
    end = log.traversals[-1].completed_at + 1
    model = Model.from_bytes(train(log, end, TINY).model.to_bytes())
    selected = answer(model, log, Request("c", "甲", '{"map":1}', end)).selected
    assert (selected.queue_seconds, selected.transfer_seconds) == pytest.approx((0, 10), abs=1e-6)
    assert selected.risks[0] < 0.01
    assert selected.total_p90_seconds >= selected.total_seconds


def test_only_the_reference_period_and_the_newest_rows_are_learned_from():
    run = early_run()
    settings = TINY.model_copy(update={"reference_days": 2 / 24, "max_training_rows": 300})
    built = prepare(run.log(), run.end, settings)
    recent = {c.command_id for c in run.commands if c.decided_at >= run.end - 2 * HOUR}
    known = [row for row in run.traversals if row.command_id in recent and (row.recorded_at or 0) < run.end]
    assert built.encoder.reference.graph.edge_count.sum() == len(known) > 300
    assert 290 < len(built.examples.edges) <= 300
    assert built.examples.trips[-1].decided_at > run.end - HOUR // 4


def test_aborted_rows_do_not_train():
    run = early_run()
    rows = [row._replace(outcome="aborted") if row.device == "LIFT-A" else row for row in run.traversals]
    built = prepare(replace(run, traversals=rows).log(), run.end, TINY)
    assert built.cleaning["aborted"] > 0
    assert "LIFT-A" not in built.encoder.reference.graph.devices


def test_a_model_gets_its_features_by_name_after_they_are_renamed_or_retired(model, monkeypatch):
    stored, log, request = (
        gzip.decompress(model.to_bytes()),
        late_run().log(),
        Request("c", "ETCH-1", "LITHO-1", until()),
    )
    older = gzip.compress(stored.replace(b" lead_time ", b" seconds_away "))
    with pytest.raises(UnreadableModel, match="seconds_away"):
        Model.from_bytes(older)
    monkeypatch.setitem(FORMER_NAMES, "seconds_away", "lead_time")
    assert answer(Model.from_bytes(older), log, request) == answer(model, log, request)
    monkeypatch.setitem(FORMER_NAMES, "seconds_away", None)
    assert answer(Model.from_bytes(older), log, replace(request, explain=True)).selected.explanation


@pytest.mark.parametrize(("zone", "minute"), [(None, 0), ("Asia/Taipei", 480), ("America/New_York", 1200)])
def test_the_time_of_day_is_the_sites(model, zone, minute):
    encoder = Encoder(model.reference, model.encoder.projection, TINY.model_copy(update={"timezone": zone}))
    row = encoder.encode(Request("", "", "", 0), at(0), Paths.of([[0]]), state_of(Log(), model.reference))
    assert row[0, encoder.column_index["minute_of_day"]] == minute
