"""From each edge's predictions to each path's totals, doubts and price of holding others up."""

import math
from collections.abc import Mapping

import numpy as np

from fabroute.server.routing.candidates.tolls import tolls
from fabroute.server.routing.compiled import Flags, Floats, Ints, Matrix, compiled
from fabroute.server.routing.prediction.queue_terms import CLOSURE, FORECAST, STOPPAGE
from fabroute.server.routing.state.device_health import long_repair

# What a path sums. Its promise moves by CLOSED_FOR, as that wait is sure, and a repair or an undriven edge
# makes it WIDER. The worst risk at each level follows from RISKS on.
QUEUE, TRANSFER, DELAY, SUPPORT, FULL_NODES, LONGEST_CLOSURE, CLOSED_FOR, WIDER, RISKS = range(9)
# The standard deviation of an undriven edge's estimated time, as a share of it.
_UNDRIVEN_DOUBT = 0.3
_P90_DEVIATIONS = 1.28
_COLUMNS = (
    CLOSURE,
    STOPPAGE,
    FORECAST,
    "lead_time",
    "dynamic_support",
    "held_up_per_server",
    "commands_per_server",
    "usual_utilisation",
)


def columns_read(index: Mapping[str, int]) -> Ints:
    return np.array([index[name] for name in _COLUMNS])


@compiled
def path_figures(
    features: Matrix,
    columns: Ints,
    edges: Ints,
    bounds: Ints,
    queue: Floats,
    transfer: Floats,
    risks: Floats,
    edge_count: Ints,
    moves_since: Ints,
    edge_spread: Floats,
    edge_device: Ints,
    edge_to: Ints,
    out_chance: Floats,
    out_seconds: Floats,
    full: Flags,
    bound_for: Ints,
    stoppage_weight: float,
    toll_weight: float,
    may_end_elsewhere: bool,
) -> tuple[Floats, Floats, Floats, Ints]:
    """The paths' figures. Then for each edge: its wait without closures, its standard deviation, and how
    often it was driven. `full` and `edge_spread` may be empty."""
    totals = np.zeros((len(bounds) - 1, RISKS + risks.shape[1]))
    open_queue, spreads, times_seen = np.empty(len(edges)), np.empty(len(edges)), np.empty_like(edges)
    for path in range(len(bounds) - 1):
        variance = longer_repair = 0.0
        for row in range(bounds[path], bounds[path + 1]):
            edge, moving = edges[row], transfer[row]
            closure, repair = (
                np.float64(features[row, columns[0]]),
                stoppage_weight * features[row, columns[1]],
            )
            forecast, lead = np.float64(features[row, columns[2]]), np.float64(features[row, columns[3]])
            times_seen[row], open_queue[row] = edge_count[edge] + moves_since[edge], queue[row] - closure

            doubt = 0.0 if times_seen[row] else _UNDRIVEN_DOUBT * moving
            variance += doubt**2
            if repair > 0:
                long = long_repair(out_chance[edge_device[edge]], out_seconds[edge_device[edge]], lead)
                longer_repair = max(longer_repair, long - repair)
            # A queue is a sum of moves, each as uncertain as it is long.
            own = moving * (edge_spread[edge] if len(edge_spread) else _UNDRIVEN_DOUBT)
            line = max(open_queue[row] - repair, 0.0)
            spreads[row] = math.sqrt(own**2 + line * min(line, moving) + repair**2 + doubt**2)

            # A carrier owes nothing to those that the device would let it pass: the site ranks them lower.
            held_up = np.float64(features[row, columns[5]])
            share = held_up / max(np.float64(features[row, columns[6]]), 1e-9)
            for_moving, for_waiting = tolls(toll_weight, held_up, np.float64(features[row, columns[7]]))
            totals[path, DELAY] += for_moving * moving + share * for_waiting * forecast
            if may_end_elsewhere and row + 1 == bounds[path + 1]:
                # Carriers that end at one node hold each other up there, whichever devices bring them.
                totals[path, DELAY] += toll_weight * moving * bound_for[edge_to[edge]]

            totals[path, QUEUE] += queue[row]
            totals[path, TRANSFER] += moving
            totals[path, SUPPORT] += features[row, columns[4]]
            totals[path, FULL_NODES] += full[edge_to[edge]] if len(full) else False
            totals[path, LONGEST_CLOSURE] = max(totals[path, LONGEST_CLOSURE], closure)
            totals[path, CLOSED_FOR] += closure
            for level in range(risks.shape[1]):
                totals[path, RISKS + level] = max(totals[path, RISKS + level], risks[row, level])
        totals[path, WIDER] = _P90_DEVIATIONS * math.sqrt(variance) + longer_repair
    return totals, open_queue, spreads, times_seen
