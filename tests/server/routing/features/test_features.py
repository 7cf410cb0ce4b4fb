import math
from itertools import pairwise

import numpy as np
import pytest

from fabroute.server.routing.features.examples import build_examples
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import HOUR
from fabroute.server.routing.request import Request
from fabroute.server.routing.state.in_flight.ledger import owner_of
from fabroute.server.routing.state.situation import situation_at
from fabroute.server.routing.training.model_fit import fit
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


def test_served_features_equal_the_oracle(model, router):
    run, encoder = late_run(), model.encoder
    state = state_of(run.log(), model.reference)
    seen = []
    examples = prepared().examples
    stoppages = examples.trip_sums(examples.features[:, encoder.column_index["stoppage_wait"]])
    stopped = {examples.trips[index].command_id for index in np.argsort(stoppages)[-2:]}
    for command in run.commands[150::90] + [row for row in run.commands if row.command_id in stopped]:
        now = command.decided_at
        request = Request(command.command_id, command.origin, command.destination, now, *command[6:8])
        routes = router.candidates(request)[:3]
        rows = encoder.encode(request, now, paths_of(model, routes), state)
        believed = situation_at(model.reference, state, now, owner_of(command.command_id))
        oracle = Oracle(run, encoder, model.reference.usual, request, now, believed.health)
        assert not differences(encoder, rows, [row for route in routes for row in oracle.rows(route)])
        seen.append(rows)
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
