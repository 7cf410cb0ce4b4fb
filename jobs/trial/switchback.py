"""A trial in the twin."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.run import Policy, Run
from fabroute.jobs.simulation.policies.rivals import wait_seconds
from fabroute.jobs.trial.journeys import Flags, Journeys, from_rows
from fabroute.server.live.trial_arms import FABROUTE, Trial, arm_of_block, assignment
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request


class Switchback:
    """Takes the arm from the service's own assignment. Before the trial the plant runs as usual."""

    def __init__(self, trial: Trial, fabroute: Policy, usual: Policy) -> None:
        self._trial, self._fabroute, self._usual = trial, fabroute, usual

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        assigned = assignment([self._trial], request.decision_time)
        policy = self._fabroute if assigned and assigned[1] == FABROUTE else self._usual
        return policy.route(request, order, run)


def journeys_of(run: Run) -> Journeys:
    """Its deliveries in the order of their commands, as the tables would show them."""
    waited: defaultdict[str, float] = defaultdict(float)
    for row in run.traversals:
        waited[row.command_id] += wait_seconds(row)
    trips: dict[tuple[str, str], int] = {}
    rows = [
        (
            each.order.at,
            trips.setdefault((each.order.origin, each.order.destination), len(trips)),
            (each.completed_at - each.order.at) / SECOND,
            waited[each.command_id],
            *(False, True, True, 1.0),
        )
        for each in sorted(run.deliveries, key=lambda each: (each.order.at, each.command_id))
    ]
    return from_rows([rows])


def in_fabroute_arm(trial: Trial, journeys: Journeys) -> Flags:
    blocks, place = np.unique(
        (journeys.set_out - trial.starts_at) // (trial.block_seconds * SECOND), return_inverse=True
    )
    return np.array([arm_of_block(trial, block) == FABROUTE for block in blocks.tolist()], np.bool_)[place]


def spliced(trial: Trial, fabroute: Journeys, usual: Journeys) -> Journeys:
    """Build a trial with no carry-over, from two runs of the same orders, one in each arm."""
    ours = in_fabroute_arm(trial, usual)
    return Journeys._make(np.where(ours, one, other) for one, other in zip(fabroute, usual, strict=True))
