"""The reference and the training rows, from what was known before a moment."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fabroute.server.routing.candidates.choice_share import measure_choice
from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.features.examples import Examples, encode_trips
from fabroute.server.routing.features.neighbourhood import Neighbourhoods, Projection
from fabroute.server.routing.network.choice import Choice
from fabroute.server.routing.network.counting import build_reference
from fabroute.server.routing.network.moves import Moves, span_seconds
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import CLEANING_RULES, Trip, known_trips
from fabroute.server.routing.network.usual_times import usual_of
from fabroute.server.routing.records import DAY, Log
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.state.replay import Replay

MIN_TRAVERSALS = 100
MIN_COMMANDS = 20
_STANDARDISING_TRIPS = 2000

Progress = Callable[[str], None]


class TooLittleData(ValueError):
    """The message says how much is needed."""


@dataclass(frozen=True, eq=False)
class Prepared:
    until: int
    encoder: Encoder
    examples: Examples
    # Each row's time fold. A command's rows share one.
    folds: Ints
    # The rows that each of CLEANING_RULES touched.
    cleaning: dict[str, int]
    choice: Choice | None = None


def prepare(log: Log, until: int, settings: MethodSettings, progress: Progress = lambda _: None) -> Prepared:
    progress("Building the reference graph")
    touched: Counter[str] = Counter()
    trips = known_trips(log, until - int(settings.reference_days * DAY), until, touched)
    sizes = np.array([len(trip.moves) for trip in trips], np.int64)
    if sizes.sum() < MIN_TRAVERSALS or len(trips) < MIN_COMMANDS:
        raise TooLittleData(
            f"A model needs at least {MIN_TRAVERSALS} completed traversals from at least {MIN_COMMANDS} "
            f"commands, and a day or more of traffic to be good. The {settings.reference_days:g}-day "
            f"reference period holds {sizes.sum():,} from {len(trips):,}. Load more edge_traversal rows."
        )
    reference = build_reference(log, trips, until, settings, free_flow=settings.load_block)
    fitting = int(np.searchsorted(np.cumsum(sizes[::-1]), settings.max_training_rows, "right"))
    first = len(trips) - max(MIN_COMMANDS, fitting)
    newest = trips[first:]

    progress(f"Building features for {sizes[first:].sum():,} traversals")
    encoder = Encoder(reference, _fit_projection(log, reference, newest, settings), settings)
    folds = np.arange(len(newest)) * settings.folds // len(newest)
    moves = Moves.of(trips, reference.graph)
    move_folds = np.concatenate([np.full(first, -1), folds])[moves.trip]
    span = span_seconds(moves)
    others = [move_folds != fold for fold in range(settings.folds)]
    without = [
        usual_of(moves.where(kept), reference.graph, span * kept.mean(), reference.free_transfers)
        for kept in others
    ]
    examples = encode_trips(log, encoder, newest, lambda trip: without[int(folds[trip])])
    cleaning = {rule: touched[rule] for rule in CLEANING_RULES}
    return Prepared(
        until, encoder, examples, np.repeat(folds, sizes[first:]), cleaning, measure_choice(reference, trips)
    )


def _fit_projection(
    log: Log, reference: Reference, trips: Sequence[Trip], settings: MethodSettings
) -> Projection:
    graph = reference.graph
    neighbourhoods = Neighbourhoods(graph, settings)
    replay = Replay(log, reference, telemetry_only=True)
    pooled = []
    for trip in trips[:: len(trips) // _STANDARDISING_TRIPS + 1]:
        edges = np.array([graph.edge_index[move.edge] for move in trip.moves])
        pooled.append(
            neighbourhoods.pooled(edges, replay.at(trip.decided_at).telemetry.windows(trip.decided_at))
        )
    return Projection.standardising(np.concatenate(pooled), settings)
