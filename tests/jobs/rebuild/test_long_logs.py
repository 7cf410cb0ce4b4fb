"""A log that is read in pieces and counted in parts teaches what the whole log teaches."""

from collections import Counter
from dataclasses import replace
from statistics import mean

import numpy as np
import pytest

from fabroute.jobs.evaluation.backtest import LastFifth
from fabroute.jobs.rebuild.building import rebuild
from fabroute.jobs.rebuild.log_loading import load_log
from fabroute.jobs.rebuild.stored_log import StoredLog
from fabroute.jobs.report.period import TimeSpan
from fabroute.jobs.report.review import review_of
from fabroute.server.routing.network.counting import count_history
from fabroute.server.routing.network.history.reading import read_history
from fabroute.server.routing.network.history.source import source_of
from fabroute.server.routing.network.trips import known_trips
from fabroute.server.routing.records import HOUR, MINUTE, NEVER, SECOND, Event, Traversal
from fabroute.server.routing.training.preparation import prepare
from tests.plants import grid_run, small_run, write_run
from tests.sites import first_hours, insert, quick

PART_MOVES = "fabroute.server.routing.network.history.parts.PART_MOVES"


def untidy_run():
    """Some commands have no row, some moves are aborted or recorded late, and a stocker is counted once."""
    run = first_hours(4)
    rows = [
        row._replace(outcome="aborted")
        if number % 41 == 0
        else row._replace(recorded_at=row.completed_at + HOUR // 3)
        if number % 13 == 0
        else row
        for number, row in enumerate(run.traversals)
    ]
    nodes = [node._replace(capacity=6) if node.node_id == "STK-1A" else node for node in run.nodes]
    events = [*run.events, Event(run.start + MINUTE, "STK-1A", None, "stored", 4)]
    commands = [command for number, command in enumerate(run.commands) if number % 5]
    return replace(run, traversals=rows, commands=commands, nodes=nodes, events=events)


def test_small_pieces_give_the_same_reference_and_features(engine):
    run, settings = untidy_run(), quick(max_training_rows=600).method
    write_run(engine, run)
    stored = StoredLog(engine, run.end, piece_rows=100)
    assert len(list(stored.pieces(run.start))) > 10

    pieces, whole = (prepare(log, run.end, settings) for log in (stored, load_log(engine, 0, run.end)))

    assert pieces.cleaning == whole.cleaning and whole.cleaning["aborted"]
    ours, theirs = pieces.encoder.reference, whole.encoder.reference
    assert ours.silence_limits == theirs.silence_limits and len(ours.silence_limits) == 3
    assert sorted(ours.usual_routes) == sorted(theirs.usual_routes)
    for own, expected in zip(*((*each.usual, *each.reliability) for each in (ours, theirs)), strict=True):
        assert own == pytest.approx(expected)
    assert pieces.examples.trips[5:] == whole.examples.trips[5:]
    assert np.allclose(
        pieces.examples.features[-500:], whole.examples.features[-500:], atol=1e-3, equal_nan=True
    )


def test_the_oldest_hours_count_however_few_rows_may_train(engine):
    run = first_hours(6)
    write_run(engine, run)
    times = [run.start + number * MINUTE for number in range(5)]
    insert(
        engine,
        "edge_traversal",
        [Traversal(f"old{at}", 1, "X", "Y", "OLD", at, at, at + 77 * SECOND) for at in times],
    )

    model = rebuild(engine, quick(max_loaded_traversals=1000)).model

    graph, usual = model.reference.graph, model.reference.usual
    assert graph.edge_count.sum() == len(run.traversals) + 5 > 1500
    assert usual.edge_transfer[graph.edge_of("X", "Y")] == pytest.approx(77, rel=0.05)
    assert 900 < model.training_rows <= 1000


@pytest.mark.parametrize("run", [small_run, grid_run])
def test_a_plant_counted_in_parts_has_each_devices_own_figures(run, monkeypatch):
    log, method = run().log(), quick().method
    history = read_history(source_of(log), 0, run().end).history
    span = TimeSpan(history.start, history.end + 1)
    whole, whole_review = count_history(history, method).reference, review_of(history, span, method, None)
    monkeypatch.setattr(PART_MOVES, len(history.hop) // 3)

    counted, review = count_history(history, method), review_of(history, span, method, None)

    assert len(list(counted.parts)) == 3
    ours, graph = counted.reference, whole.graph
    assert ours.usual.edge_count.tolist() == whole.usual.edge_count.tolist()
    assert ours.servers.tolist() == whole.servers.tolist()
    assert ours.usual.device_busy == pytest.approx(whole.usual.device_busy, rel=0.02)
    for edge in np.flatnonzero(graph.edge_count > 50):
        rows = [row for row in log.traversals if (row.from_node, row.to_node) == graph.edges[edge]]
        seconds = mean(row.completed_at - row.started_at for row in rows) / SECOND
        assert ours.usual.edge_transfer[edge] == pytest.approx(seconds, rel=0.03)
    assert review.totals[:3] == whole_review.totals[:3]
    moves = Counter(row.device or f"{row.from_node}>{row.to_node}" for row in log.traversals)
    assert {each.device: each.moves for each in review.devices} == moves
    assert [tuple(each) for each in review.queues.bottlenecks] == [
        pytest.approx(tuple(each)) for each in whole_review.queues.bottlenecks
    ]


def test_a_long_last_fifth_is_sampled_from_end_to_end(monkeypatch):
    log = small_run().log()
    fifth = LastFifth.of_trips(known_trips(log, 0, NEVER))
    every = fifth.trips(source_of(log))
    monkeypatch.setattr("fabroute.jobs.evaluation.backtest.MOST_TEST_ROWS", fifth.traversals // 12)

    assert fifth.trips(source_of(log)) == every[::3]
    assert sum(len(trip.moves) for trip in every) == pytest.approx(fifth.traversals / 5, rel=0.02)
