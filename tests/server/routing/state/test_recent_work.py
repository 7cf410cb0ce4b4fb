"""The running sums of recent moves equal a plain recount, however the decision time moves."""

import random
from itertools import count

from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.server.routing.records import HOUR, LONG_AGO, MINUTE, SECOND, Traversal
from fabroute.server.routing.state.plant_state import PlantState
from tests.server.routing.scenes import prepared, until


def some_move(chance, graph, number, now):
    edge, ended = chance.randrange(4), now + chance.randrange(-70, 5) * MINUTE
    started = ended - chance.randrange(1, 90) * SECOND
    queued, recorded = started - chance.randrange(60) * SECOND, ended + chance.choice([0, 5, 400]) * SECOND
    ends, device = graph.edges[edge], graph.device_names[edge]
    row = Traversal(f"c{number}", 0, *ends, device, queued, started, ended, recorded_at=recorded)
    return graph.edge_device[edge], row


@settings(max_examples=20)
@given(seed=st.integers())
def test_the_running_sums_equal_a_recount(seed):
    chance, reference, now = random.Random(seed), prepared().encoder.reference, until()
    state, moves, numbers = PlantState(reference), [], count()
    for _ in range(40):
        now += chance.choice([-9, -1, 0, 1, 1, 7, 20, 65]) * MINUTE
        for _ in range(chance.choice([0, 0, 12])):
            moves.append(some_move(chance, reference.graph, next(numbers), now))
            state.put_command(moves[-1][1].command_id, None, [moves[-1][1]], ())
        if chance.random() < 0.1:
            now += 2 * HOUR
            state.ledger.forget_before(now - 100 * MINUTE)
            moves = [(own, row) for own, row in moves if row.completed_at >= now - 100 * MINUTE]
        work = state.picture(now).work

        for device in set(reference.graph.edge_device[:4]):
            known = [row for own, row in moves if own == device and row.recorded_at < now]
            for window, length in enumerate((15 * MINUTE, HOUR)):
                rows = [row for row in known if now - row.completed_at <= length]
                waits = sum(row.started_at - row.queued_at for row in rows)
                transfers = sum(row.completed_at - row.started_at for row in rows)
                assert work.sums[device, window].item()[:4] == (len(rows), waits, len(rows), transfers)
            newest = sorted((row.completed_at for row in rows), reverse=True)
            assert work.latest[device].tolist() == (newest + [LONG_AGO] * 8)[:8]
