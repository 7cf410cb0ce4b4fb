"""A state that was kept up to date, row by row, equals one built from nothing."""

import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.server.routing.feeds import TRAVERSALS
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Command, Decision, Log, Traversal
from fabroute.server.routing.request import Request
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.training.preparation import prepare
from tests.server.routing.scenes import QUICK, late_run, prepared, state_of, until

STEPS = [0, 1, 10 * SECOND, 40 * SECOND, 40 * SECOND, 3 * MINUTE, 11 * MINUTE, -SECOND, -4 * MINUTE]
FURTHEST_BACK = 10 * MINUTE


@cache
def encoder_of(feeds):
    if feeds == "all feeds":
        return prepared().encoder
    run = late_run().before(late_run().start + 4 * HOUR)
    return prepare(replace(run, commands=[]).log(), run.end, QUICK).encoder


def own_time(row):
    return row.decided_at if isinstance(row, Command) else row.completed_at


def coarse(row, tick):
    """A slow clock makes ties, which the order of loading must not decide."""
    times = {name: getattr(row, name) for name in row._fields if name.endswith("_at")}
    return row._replace(**{name: time - time % tick for name, time in times.items() if time})


def changed(row, now, chance):
    """What takes a row's place."""
    earlier = "decided_at" if isinstance(row, Command) else "completed_at"
    versions = [
        [],
        [row._replace(recorded_at=now + MINUTE)],
        [row._replace(**{earlier: own_time(row) - MINUTE})],
    ]
    if isinstance(row, Traversal):
        again = row._replace(seq=row.seq + 100 + chance.randrange(10**6), completed_at=now)
        return chance.choice([*versions, [row._replace(outcome="aborted")], [row, again]])
    place = chance.randrange(len(row.path) - 1)
    call = Decision(row.command_id, now - chance.randrange(MINUTE), now, row.path[place], row.path[place:])
    return chance.choice([*versions, [row._replace(ended_at=now)], [row._replace(priority=99)], [row, call]])


def of_kind(kind, rows):
    return [row for row in rows if isinstance(row, kind)]


def view(encoder, state, now):
    reference = encoder.reference
    every_edge = Paths.of([[edge] for edge in range(len(reference.graph.edges))])
    features = encoder.encode(Request("asker", "", "", now), now, every_edge, state)
    counts = state.ledger.finishes.moves_since(now - reference.expiry)
    return features, counts, state.stale_feeds(now)


@pytest.mark.parametrize("feeds", ["all feeds", "traversals alone"])
@settings(max_examples=8)
@given(seed=st.integers(), tick=st.sampled_from([1, 20 * SECOND]))
def test_rows_may_come_late_or_out_of_order_or_change_or_go(feeds, seed, tick):
    encoder, chance, run, now = encoder_of(feeds), random.Random(seed), late_run(), until()
    source = [*run.traversals, *(run.commands if feeds == "all feeds" else ())]
    delays = [0, 0, 0, 0, -MINUTE, 2 * MINUTE, 15 * MINUTE]
    coming = [
        (own_time(row) + chance.choice(delays), coarse(row, tick))
        for row in source
        if now - HOUR // 2 < own_time(row)
    ]
    coming.sort(key=lambda entry: entry[0], reverse=True)
    kept, tables, latest = PlantState(encoder.reference), {}, now

    def write(gone, new):
        command_id = (gone or new[0]).command_id
        rows = tables[command_id] = [*(row for row in tables.get(command_id, ()) if row is not gone), *new]
        command = next(iter(of_kind(Command, rows)), None)
        kept.put_command(command_id, command, of_kind(Traversal, rows), of_kind(Decision, rows))

    for _ in range(25):
        now = max(now + chance.choice(STEPS), latest - FURTHEST_BACK)
        latest = max(latest, now)
        kept.forget_before(latest - FURTHEST_BACK)
        # As in a server, the state is prepared before the new rows are known.
        kept.prepare(now)
        while coming and coming[-1][0] < now:
            write(None, [coming.pop()[1]])
        held = [row for rows in tables.values() for row in rows if not isinstance(row, Decision)]
        for row in chance.sample(held[-60:], chance.choice([0, 0, 1, 4])):
            write(row, changed(row, now, chance))
        rows = [row for rows in tables.values() for row in rows]
        chance.shuffle(rows)
        log = Log([], of_kind(Command, rows), of_kind(Traversal, rows), [], of_kind(Decision, rows))
        np.testing.assert_equal(
            view(encoder, kept, now), view(encoder, state_of(log, encoder.reference), now)
        )


def test_a_row_that_kept_a_feed_fresh_does_not_count_before_it_is_known_or_after_it_is_deleted():
    state, now = PlantState(prepared().encoder.reference), until()
    row = late_run().traversals[0]._replace(completed_at=now - MINUTE, recorded_at=now - SECOND)
    state.put_command(row.command_id, None, [row], ())
    assert TRAVERSALS not in state.stale_feeds(now)
    assert TRAVERSALS in state.stale_feeds(now - 2 * SECOND)
    assert TRAVERSALS not in state.stale_feeds(now)
    state.put_command(row.command_id, None, (), ())
    assert TRAVERSALS in state.stale_feeds(now)
