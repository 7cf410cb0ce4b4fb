"""Rows that were unknown at a moment must change nothing at that moment."""

import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Command, Event, Traversal
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.training.model_fit import train
from fabroute.server.routing.training.preparation import prepare
from tests.server.routing.scenes import QUICK, late_run, state_of, trained, until

LIFT = ("STK-1A", "STK-2A")


def nearby(now):
    run = late_run()
    start, end = now - 3 * HOUR, now + HOUR
    return replace(
        run,
        commands=[row for row in run.commands if start < row.decided_at < end],
        traversals=[row for row in run.traversals if start < row.completed_at < end],
        events=[row for row in run.events if start < row.observed_at < end],
    )


def with_another_future(run, now, chance):
    """Each unknown row is deleted, changed or kept, and more are added, many on the very boundary."""

    def later(moment):
        return moment + chance.choice([0, 0, 1, SECOND, HOUR])

    def shaken(rows, known, change):
        kept = [row for row in rows if known(row) or chance.random() < 0.6]
        return [row if known(row) or chance.random() < 0.5 else change(row) for row in kept]

    cutoff = telemetry_cutoff(now)
    commands = shaken(
        run.commands,
        lambda row: max(row.decided_at, row.recorded_at or 0) < now,
        lambda row: row._replace(path=LIFT, priority=9),
    )
    commands = [row._replace(ended_at=later(now)) if chance.random() < 0.2 else row for row in commands]
    traversals = shaken(
        run.traversals,
        lambda row: max(row.completed_at, row.recorded_at or 0) < now,
        lambda row: row._replace(
            queued_at=row.queued_at - HOUR, outcome=chance.choice(["completed", "aborted"])
        ),
    )
    events = shaken(
        run.events,
        lambda row: row.observed_at < cutoff and (row.recorded_at or 0) < now,
        lambda row: row._replace(value=99.0),
    )
    for number in range(5):
        past = now - chance.randrange(1, 30 * MINUTE)
        commands += [
            Command(f"new{number}", later(now), *LIFT, LIFT),
            Command(f"late{number}", past, *LIFT, LIFT, recorded_at=later(now)),
        ]
        traversals += [
            Traversal(f"moved{number}", 1, *LIFT, "LIFT-A", past, past, later(now)),
            Traversal(
                f"late{number}", 1, *LIFT, "LIFT-A", past - HOUR, past - 9, past, recorded_at=later(now)
            ),
        ]
        events += [
            Event(later(cutoff), LIFT[0], None, "waiting", 50.0),
            Event(past, *LIFT, "crane_down", 1.0, later(now)),
        ]
    return replace(run, commands=commands, traversals=traversals, events=events)


def features(run, now):
    model = trained().model
    every_edge = Paths.of([[edge] for edge in range(len(model.reference.graph.edges))])
    return model.encoder.encode(
        Request("asker", "", "", now), now, every_edge, state_of(run.log(), model.reference)
    )


@settings(max_examples=15)
@given(minute=st.integers(0, 60), offset=st.sampled_from([0, 1, 30 * SECOND, MINUTE - 1]), seed=st.integers())
def test_an_answer_ignores_the_future(minute, offset, seed):
    model, now = trained().model, until() + minute * MINUTE + offset
    run = nearby(now)
    other = with_another_future(run, now, random.Random(seed))
    np.testing.assert_array_equal(features(run, now), features(other, now))
    request, router = Request("asker", "ETCH-1", "LITHO-1", now), Router(model, PolicySettings())
    first, second = (router.select(request, state_of(rows.log(), model.reference)) for rows in (run, other))
    assert first.selected and first == second


@pytest.mark.parametrize(
    ("table", "row_at"),
    [
        ("commands", lambda t: Command("x", t, *LIFT, LIFT)),
        ("commands", lambda t: Command("x", t - MINUTE, *LIFT, LIFT, recorded_at=t)),
        ("traversals", lambda t: Traversal("x", 1, *LIFT, None, t - 90, t - 50, t)),
        ("traversals", lambda t: Traversal("x", 1, *LIFT, None, t - 90, t - 50, t - 9, recorded_at=t)),
        ("events", lambda t: Event(t - MINUTE, LIFT[0], None, "waiting", 5.0)),
        ("events", lambda t: Event(t - 9 * MINUTE, LIFT[0], None, "waiting", 5.0, t)),
    ],
)
def test_a_row_counts_from_one_microsecond_past_its_boundary(table, row_at):
    now = until()
    run = nearby(now)
    without = features(run, now)
    on_it, before_it = (
        features(replace(run, **{table: [*getattr(run, table), row_at(time)]}), now)
        for time in (now, now - 1)
    )
    assert np.array_equal(without, on_it, equal_nan=True)
    assert not np.array_equal(without, before_it, equal_nan=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_model_ignores_what_came_after_its_until(seed):
    run = late_run().before(late_run().start + 4 * HOUR)
    now = run.traversals[700 + seed].completed_at
    # The model may read telemetry up to `now` itself, which is the cutoff of two minutes later.
    other = with_another_future(run, now, random.Random(seed))
    events = [row for row in run.events if max(row.observed_at, row.recorded_at or 0) < now]
    events += [row for row in other.events if max(row.observed_at, row.recorded_at or 0) >= now]
    quick = QUICK.model_copy(update={"max_trees": 4})
    first, second = (train(rows.log(), now, quick).model for rows in (run, replace(other, events=events)))
    assert first.to_bytes() == second.to_bytes()


def test_a_rows_own_outcome_is_not_among_its_features():
    run = late_run().before(late_run().start + 4 * HOUR)
    victim = run.traversals[400]
    worse = victim._replace(queued_at=victim.queued_at - HOUR)
    changed = replace(run, traversals=[worse if row is victim else row for row in run.traversals])
    rows = []
    for version in (run, changed):
        built = prepare(version.log(), run.end, QUICK)
        index = [trip.command_id for trip in built.examples.trips].index(victim.command_id)
        # Which edges are the most congested is a fact of the whole reference period, as in the paper.
        kept = [not column.name.startswith("uses_congested") for column in built.encoder.columns]
        rows.append(built.examples.of_trips(index, index + 1))
    assert rows[1].queue.sum() == pytest.approx(rows[0].queue.sum() + 3600)
    np.testing.assert_array_equal(rows[0].features[:, kept], rows[1].features[:, kept])
