"""The reference and the training rows, from what was known before a moment."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.candidates.choice_share import measure_choice
from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.features.examples import Examples, encode_trips
from fabroute.server.routing.features.neighbourhood import Neighbourhoods, Projection
from fabroute.server.routing.network.choice import Choice
from fabroute.server.routing.network.counting import count_history
from fabroute.server.routing.network.habits.vehicles import passing_through
from fabroute.server.routing.network.history.reading import ReadHistory, read_history
from fabroute.server.routing.network.history.source import LogSource, source_of
from fabroute.server.routing.network.moves import Moves
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import CLEANING_RULES, Trip
from fabroute.server.routing.network.usual_times import UsualTimes, usual_of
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


class Taught(NamedTuple):
    """What the whole reference period shows, and the trips that are to become training rows."""

    until: int
    reference: Reference
    trips: list[Trip]
    # Each trip's time fold, and the usual times without each fold.
    folds: Ints
    usual_without: list[UsualTimes]
    cleaning: dict[str, int]


def prepare(
    log: Log | LogSource, until: int, settings: MethodSettings, progress: Progress = lambda _: None
) -> Prepared:
    # The history is freed before the features are built, so the two never need memory at once.
    taught = count_period(read_period(log, until, settings, progress), settings, progress)
    return encode_period(log, taught, settings, progress)


def read_period(
    log: Log | LogSource, until: int, settings: MethodSettings, progress: Progress
) -> ReadHistory:
    progress("Reading the logs")
    start = until - int(min(settings.reference_days, 1e6) * DAY)
    read = read_history(source_of(log), start, until, settings.max_training_rows, MIN_COMMANDS)
    moves, trips = len(read.history.hop), len(read.history.trips)
    if moves < MIN_TRAVERSALS or trips < MIN_COMMANDS:
        raise TooLittleData(
            f"A model needs at least {MIN_TRAVERSALS} completed traversals from at least {MIN_COMMANDS} "
            f"commands, and a day or more of traffic to be good. The {settings.reference_days:g}-day "
            f"reference period holds {moves:,} from {trips:,}. Load more edge_traversal rows."
        )
    return read


def count_period(read: ReadHistory, settings: MethodSettings, progress: Progress) -> Taught:
    progress("Building the reference graph")
    history, trips = read.history, read.newest
    reference, parts, _, span = count_history(history, settings, free_flow=settings.load_block)
    folds = np.arange(len(trips)) * settings.folds // len(trips)
    trip_folds = np.full(len(history.trips), -1)
    trip_folds[read.newest_numbers] = folds
    fold_moves = np.bincount(folds, [len(trip.moves) for trip in trips], settings.folds)

    def without_each_fold(moves: Moves) -> Iterator[UsualTimes]:
        for fold, left_out in enumerate(fold_moves / len(history.hop)):
            kept = moves.where(trip_folds[moves.trip] != fold)
            # A device whose only moves are in the fold may be all that its part has.
            kept = kept if len(kept.edge) else moves
            yield usual_of(kept, reference.graph, span * (1 - left_out), reference.free_transfers)

    passing = (passing_through(history, part, reference.vehicles) for part in parts)
    by_fold = zip(*(list(without_each_fold(moves)) for moves in passing), strict=True)
    cleaning = {rule: read.touched[rule] for rule in CLEANING_RULES}
    return Taught(history.until, reference, trips, folds, list(map(parts.merge, by_fold)), cleaning)


def encode_period(
    log: Log | LogSource, taught: Taught, settings: MethodSettings, progress: Progress
) -> Prepared:
    until, reference, trips, folds, usual_without, cleaning = taught
    sizes = [len(trip.moves) for trip in trips]
    progress(f"Building features for {sum(sizes):,} traversals")
    encoder = Encoder(reference, _fit_projection(log, reference, trips, settings), settings)
    examples = encode_trips(log, encoder, trips, lambda trip: usual_without[folds[trip]])
    choice = measure_choice(reference, trips)
    return Prepared(until, encoder, examples, np.repeat(folds, sizes), cleaning, choice)


def _fit_projection(
    log: Log | LogSource, reference: Reference, trips: Sequence[Trip], settings: MethodSettings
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
