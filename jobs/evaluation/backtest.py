"""Splits the log by time: the first four fifths are for training, and the last fifth is for testing."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
from sqlalchemy import Engine

from fabroute.jobs.evaluation.accuracy import risk_quality, time_errors
from fabroute.jobs.evaluation.plain_times import PlainTimes, plain_times
from fabroute.jobs.evaluation.results import Scores
from fabroute.jobs.rebuild.log_loading import bounded_start, load_log, newest_data, period_start
from fabroute.jobs.rebuild.stored_log import StoredLog
from fabroute.jobs.settings import Settings
from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.features.examples import Examples, encode_trips
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.history.reading import ReadHistory, read_history
from fabroute.server.routing.network.history.source import LogSource, source_of
from fabroute.server.routing.network.trips import Move, Trip, known_trips
from fabroute.server.routing.records import LONG_AGO, NEVER, Log, known_from
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training.model_fit import TooLittleData
from fabroute.server.routing.training.preparation import (
    MIN_COMMANDS,
    MIN_TRAVERSALS,
    Prepared,
    Progress,
    Taught,
    count_period,
    encode_period,
    read_period,
)
from fabroute.storage.errors import FabrouteError

TRAINING_SHARE = 0.8
# Traversals. A longer last fifth is sampled evenly. More would hardly narrow the figures' error.
MOST_TEST_ROWS = 80_000
_ALL_DAYS = 100_000


def whole_log(engine: Engine, settings: Settings) -> tuple[Log, list[Trip]]:
    """All the history that the settings let into memory as records, and its commands, oldest first."""
    until = newest_data(engine)
    if until is None:
        return Log(), []
    start = _loadable_from(engine, until, settings)
    log = load_log(engine, start, until)
    return log, known_trips(log, start, until)


def whole_history(engine: Engine, settings: Settings) -> tuple[StoredLog, History]:
    """As much as `whole_log`, and at least two reference periods."""
    until = newest_data(engine) or 0
    two_periods = settings.model_copy(update={"reference_days": 2 * settings.reference_days})
    start = min(_loadable_from(engine, until, settings), period_start(until, two_periods))
    log = StoredLog(engine, until)
    return log, read_history(log, start, until).history


def _loadable_from(engine: Engine, until: int, settings: Settings) -> int:
    return bounded_start(engine, until, settings.model_copy(update={"reference_days": _ALL_DAYS}))


def split_time(trips: Sequence[Trip]) -> int:
    """Return the decision time at which four fifths of the traversals have passed."""
    return LastFifth.of_trips(trips).start


class LastFifth(NamedTuple):
    """The commands to test on: those decided in [start, end)."""

    start: int
    end: int
    # Of the whole log.
    commands: int
    traversals: int

    @classmethod
    def of_history(cls, history: History, start: int = LONG_AGO, end: int = NEVER) -> Self:
        decided_at = history.trips["decided_at"]
        inside = (start <= decided_at) & (decided_at < end)
        return cls._of(decided_at[inside], np.diff(history.bounds)[inside])

    @classmethod
    def of_trips(cls, trips: Sequence[Trip]) -> Self:
        decided_at = np.array([trip.decided_at for trip in trips], np.int64)
        return cls._of(decided_at, np.array([len(trip.moves) for trip in trips], np.int64))

    @classmethod
    def _of(cls, decided_at: Ints, sizes: Ints) -> Self:
        if not len(sizes):
            return cls(0, 0, 0, 0)
        order = np.argsort(decided_at, kind="stable")
        rows = np.cumsum(np.append(0, sizes[order]))
        first = order[min(len(order) - 1, int(np.searchsorted(rows, TRAINING_SHARE * rows[-1])))]
        return cls(int(decided_at[first]), int(decided_at.max()) + 1, len(order), int(rows[-1]))

    def trips(self, log: LogSource) -> list[Trip]:
        """Oldest first."""
        pieces = (piece.first_seen(self.start) for piece in log.pieces(self.start))
        every = (trip for piece in pieces for trip in known_trips(piece, self.start, NEVER))
        stride = int((1 - TRAINING_SHARE) * self.traversals) // MOST_TEST_ROWS + 1
        sample = islice((trip for trip in every if trip.decided_at < self.end), 0, None, stride)
        return sorted(sample, key=lambda trip: (trip.decided_at, trip.command_id))


@dataclass(frozen=True, eq=False)
class Backtest:
    """Every method learns from the reference period before the split, and is scored on `test`."""

    # The moves completed before the split. Only `of` lists them.
    history: list[Move]
    prepared: Prepared
    later: list[Trip]
    test: Examples
    settings: MethodSettings
    log: Log | LogSource = field(default_factory=Log)
    plain: PlainTimes | None = None
    # When the first move of the reference period was completed.
    start: int | None = None

    @classmethod
    def of(cls, log: Log, trips: list[Trip], settings: MethodSettings, progress: Progress) -> Self:
        trial = cls.before(LastFifth.of_trips(trips), log, settings, progress)
        at, moves = trial.prepared.until, (move for trip in trips for move in trip.moves)
        history = [move for move in moves if known_from(move.row.completed_at, move.row.recorded_at) < at]
        return replace(trial, history=history)

    @classmethod
    def before(
        cls, fifth: LastFifth, log: Log | LogSource, settings: MethodSettings, progress: Progress
    ) -> Self:
        try:
            if not fifth.commands:
                raise TooLittleData
            taught, plain, start = _learn(
                read_period(log, fifth.start, settings, progress), settings, progress
            )
        except TooLittleData as error:
            raise FabrouteError(
                f"An evaluation needs a model built on the first four fifths of the log, and so at least "
                f"{MIN_TRAVERSALS} completed traversals from {MIN_COMMANDS} commands in that part. The whole "
                f"log holds {fifth.traversals:,} from {fifth.commands:,}. Load more edge_traversal rows with "
                "`fabroute import`."
            ) from error
        prepared = encode_period(log, taught, settings, progress)
        progress("Replaying the last fifth")
        later, encoder = fifth.trips(source_of(log)), prepared.encoder
        test = encode_trips(log, encoder, later, lambda _: encoder.reference.usual)
        if not test.trips:
            raise FabrouteError(
                "No edge in the last fifth of the log appears before it, so there is nothing to test on. "
                "Check that node ids are written the same way throughout."
            )
        return cls([], prepared, later, test, settings, log, plain, start)

    def supported_commands(self) -> int:
        graph = self.prepared.encoder.reference.graph
        enough = graph.declared | (graph.edge_count >= self.settings.min_edge_traversals)
        supported = {edge for edge, kept in zip(graph.edges, enough, strict=True) if kept}
        return sum(all(move.edge in supported for move in trip.moves) for trip in self.later)

    def risk_outcomes(self, risks: Floats) -> list[tuple[Flags, Floats]]:
        """For each level: whether each timed test row reached it, and the risk that it was given."""
        timed = ~np.isnan(self.test.queue)
        labels = self.prepared.encoder.reference.risk_labels(
            self.test.edges, self.test.queue, self.test.transfer
        )
        return list(zip(labels[timed].T > 0, risks[timed].T, strict=True))

    def scores(self, queue: Floats, transfer: Floats, risks: Floats | None = None) -> Scores:
        test, thresholds = self.test, self.prepared.encoder.reference.risk_thresholds
        levels = [
            {"percentile": self.settings.risk_percentiles[level], "threshold": float(thresholds[level])}
            | risk_quality(*outcomes)
            for level, outcomes in enumerate([] if risks is None else self.risk_outcomes(risks))
        ]
        return Scores(
            queue=time_errors(test.queue, queue),
            transfer=time_errors(test.transfer, transfer),
            total=time_errors(test.queue + test.transfer, queue + transfer),
            risks=levels,
        )


def _learn(read: ReadHistory, settings: MethodSettings, progress: Progress) -> tuple[Taught, PlainTimes, int]:
    """All that needs the whole reference period, so that it can be freed afterwards."""
    taught, history = count_period(read, settings, progress), read.history
    graph = taught.reference.graph
    edges = history.edges_in(graph).astype(np.int32)[history.hop]
    plain = plain_times(edges, history.queue, history.transfer, len(graph.edges))
    return taught, plain, int(history.completed_at(history.bounds[:-1]).min())
