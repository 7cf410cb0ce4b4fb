"""Splits the log by time: the first four fifths are for training, and the last fifth is for testing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from sqlalchemy import Engine

from fabroute.jobs.evaluation.accuracy import risk_quality, time_errors
from fabroute.jobs.evaluation.results import Scores
from fabroute.jobs.rebuild.log_loading import bounded_start, load_log, newest_data
from fabroute.jobs.settings import Settings
from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.features.examples import Examples, build_examples
from fabroute.server.routing.network.trips import Move, Trip, known_trips
from fabroute.server.routing.records import Log, known_from
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.state.row_store import NEVER
from fabroute.server.routing.training.model_fit import TooLittleData, prepare
from fabroute.server.routing.training.preparation import MIN_COMMANDS, MIN_TRAVERSALS, Prepared, Progress
from fabroute.storage.errors import FabrouteError

TRAINING_SHARE = 0.8
_ALL_DAYS = 100_000


def whole_log(engine: Engine, settings: Settings) -> tuple[Log, list[Trip]]:
    """All the history that the settings let into memory, and its commands, oldest first."""
    until = newest_data(engine)
    if until is None:
        return Log(), []
    start = bounded_start(engine, until, settings.model_copy(update={"reference_days": _ALL_DAYS}))
    log = load_log(engine, start, until)
    return log, known_trips(log, start, until)


def split_time(trips: Sequence[Trip]) -> int:
    """Return the decision time at which four fifths of the traversals have passed.

    `trips` are oldest first.
    """
    rows = np.cumsum([0, *(len(trip.moves) for trip in trips)])
    return trips[min(len(trips) - 1, int(np.searchsorted(rows, TRAINING_SHARE * rows[-1])))].decided_at


@dataclass(frozen=True, eq=False)
class Backtest:
    """Every method learns from `prepared` or `history`, and is scored on `test`."""

    # The moves completed before the split.
    history: list[Move]
    prepared: Prepared
    later: list[Trip]
    test: Examples
    settings: MethodSettings
    log: Log = field(default_factory=Log)

    @classmethod
    def of(cls, log: Log, trips: list[Trip], settings: MethodSettings, progress: Progress) -> Self:
        moves = [move for trip in trips for move in trip.moves]
        too_little = FabrouteError(
            f"An evaluation needs a model built on the first four fifths of the log, and so at least "
            f"{MIN_TRAVERSALS} completed traversals from {MIN_COMMANDS} commands in that part. The whole log "
            f"holds {len(moves):,} from {len(trips):,}. Load more edge_traversal rows with `fabroute import`."
        )
        if not trips:
            raise too_little
        at = split_time(trips)
        try:
            prepared = prepare(log, at, settings, progress)
        except TooLittleData as error:
            raise too_little from error
        progress("Replaying the last fifth")
        test = build_examples(log, prepared.encoder, at, NEVER)
        if not test.trips:
            raise FabrouteError(
                "No edge in the last fifth of the log appears before it, so there is nothing to test on. "
                "Check that node ids are written the same way throughout."
            )
        history = [move for move in moves if known_from(move.row.completed_at, move.row.recorded_at) < at]
        return cls(history, prepared, [trip for trip in trips if trip.decided_at >= at], test, settings, log)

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
