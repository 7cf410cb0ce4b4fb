import math
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.features.examples import build_examples
from fabroute.server.routing.network.habits.reliability import Reliability
from fabroute.server.routing.network.habits.service_order import ServiceOrder
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import HOUR, MINUTE
from fabroute.server.routing.request import Request
from fabroute.server.routing.training.model_fit import fit
from tests.server.routing import oracle_beliefs as stated
from tests.server.routing.oracle import Oracle
from tests.server.routing.scenes import QUICK, late_run, prepared, state_of, until

BLOCKS = ("structural", "context", "graph", "load")


def differences(encoder, rows, expected):
    return [
        (column.name, float(value), wanted[column.name])
        for row, wanted in zip(rows, expected, strict=True)
        for column, value in zip(encoder.columns, row, strict=True)
        if not (math.isnan(value) and math.isnan(wanted[column.name]))
        and not math.isclose(value, wanted[column.name], rel_tol=1e-5, abs_tol=1e-3)
    ]


def paths_of(model, routes):
    index = model.reference.graph.edge_index
    return Paths.of([[index[edge] for edge in pairwise(route)] for route in routes])


def with_stated_habits(model):
    devices, reference = range(len(model.reference.servers)), model.reference
    reference = replace(
        reference,
        usual=reference.usual._replace(device_patience=np.full(len(devices), stated.PATIENCE)),
        reliability=Reliability(outage_seconds=np.array(stated.OUTAGE_LENGTHS), **stated.HABITS),
        service_order=ServiceOrder(
            np.array([stated.serves_by_priority(device) for device in devices]),
            np.full(len(devices), stated.REORDERING),
            stated.USUAL_PRIORITY,
        ),
    )
    return Encoder(reference, model.encoder.projection, model.settings)


def troubled_run():
    """Mixed priorities, commands that stop half way, and one edge that no carrier gets over for an hour."""
    run, chance = late_run(), random.Random(2)
    stops_at = {row.command_id: row.seq for row in run.traversals if chance.random() < 0.01}
    for row in run.traversals:
        if (row.from_node, row.to_node) == ("STK-1A", "STK-2A") and 0 < row.queued_at - until() < HOUR:
            stops_at.setdefault(row.command_id, row.seq)
    phantom = run.commands[0]._replace(
        command_id="phantom", carrier_id="none", decided_at=run.end, recorded_at=None
    )
    return replace(
        run,
        commands=[
            row._replace(priority=chance.choice([None, 10, 50, 90])) for row in [*run.commands, phantom]
        ],
        traversals=[row for row in run.traversals if row.seq < stops_at.get(row.command_id, math.inf)],
    )


def test_served_features_equal_the_oracle(model, router):
    run, encoder = troubled_run(), with_stated_habits(model)
    state = state_of(run.log(), encoder.reference)
    seen, met = [], Counter()
    alarms = [
        event.observed_at + 2 * MINUTE for event in run.events if event.kind == "crane_down" and event.value
    ]
    for now in [
        *(row.decided_at for row in run.commands[150::90]),
        *alarms[:: len(alarms) // 6],
        until() + HOUR,
        run.end + 5 * MINUTE,
    ]:
        command = next((row for row in run.commands if row.decided_at >= now), run.commands[0])
        request = Request(command.command_id, command.origin, command.destination, now, *command[6:8])
        routes = router.candidates(request)[:3]
        rows = encoder.encode(request, now, paths_of(model, routes), state)
        oracle = Oracle(run, encoder, encoder.reference.usual, request, now)
        assert not differences(encoder, rows, [row for route in routes for row in oracle.rows(route)])
        outlook, beliefs = state.picture(now).outlook, oracle.beliefs
        assert outlook.outages["chance"].tolist() == pytest.approx(
            [beliefs.outage[n][0] for n in sorted(beliefs.outage)]
        )
        blocked = [chance for chance, _ in beliefs.blockage.values()]
        assert outlook.blockages["chance"].tolist() == pytest.approx(blocked if any(blocked) else [])
        seen.append(rows)
        met.update(
            out=outlook.outages["chance"].any(),
            alarm=outlook.outages["alarm_age"].any(),
            blocked=any(blocked),
        )
        for each in beliefs.carriers:
            met.update(gone=each.gone, passed_over=each.passed_over, stray=not each.real)
        met["by priority"] += any(
            a.arrives > b.arrives for own in beliefs.visits.values() for a, b in pairwise(own)
        )
    assert all(met.values()), met
    # The comparison means little where a column was always zero.
    varied = np.nan_to_num(np.concatenate(seen)).any(axis=0)
    dull = {column.name for column, moved in zip(encoder.columns, varied, strict=True) if not moved}
    assert not dull & {"forecast_wait", "stoppage_wait", "network_waiting_15m_trend", "edge_queue_15m_max"}
    assert len(dull) < 0.2 * len(encoder.columns)


def test_replayed_features_equal_served_ones(model):
    log = late_run().log()
    examples = build_examples(log, model.encoder, until(), until() + HOUR)
    state = state_of(log, model.reference)
    served = [
        model.encoder.encode(trip, trip.decided_at, paths_of(model, [trip.plan]), state)
        for trip in examples.trips
    ]
    assert len(served) > 50
    np.testing.assert_array_equal(examples.features, np.concatenate(served))


def test_training_rows_differ_from_served_ones_only_through_their_fold_statistics(model):
    examples, encoder = prepared().examples, model.encoder
    state = state_of(late_run().log(), model.reference)
    whole = np.flatnonzero(examples.whole)[::7]
    trips = [examples.trips[index] for index in whole]
    served = np.concatenate(
        [encoder.encode(trip, trip.decided_at, paths_of(model, [trip.plan]), state) for trip in trips]
    )
    learned = np.concatenate([examples.of_trips(index, index + 1).features for index in whole])
    same = ((served == learned) | np.isnan(served) & np.isnan(learned)).all(axis=0)
    differing = {column.name for column, equal in zip(encoder.columns, same, strict=True) if not equal}
    stems = (
        "usual_",
        "expected_transfer",
        "node_",
        "forecast_",
        "work_",
        "held_up_",
        "lead_time",
        "stoppage_",
        "device_slowdown",
        "structural_support",
    )
    assert "usual_queue" in differing
    assert not [name for name in differing if not name.startswith(stems)]


def test_every_column_has_its_own_name_and_a_meaning(model):
    columns = model.encoder.columns
    assert len({column.name for column in columns}) == len(columns)
    assert all(column.meaning for column in columns)
    assert {column.block for column in columns} == {"attributes", "terms", *BLOCKS}


@pytest.mark.parametrize("block", BLOCKS)
def test_a_block_that_is_off_cannot_move_a_prediction(block):
    examples = prepared().examples.of_trips(0, 100)
    model = fit(prepared(), QUICK.model_copy(update={f"{block}_block": False, "max_trees": 3})).model
    inside = np.array([column.block == block for column in model.encoder.columns])
    scrambled = np.where(inside, np.float32(777), examples.features)
    before, after = (model.predictor.predict(rows, examples.edges) for rows in (examples.features, scrambled))
    for first, second in zip(before, after, strict=True):
        np.testing.assert_array_equal(first, second)
