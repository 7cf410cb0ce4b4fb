"""The plant's log, read from the tables in pieces, so that a long one needs little memory."""

from collections.abc import Iterator

from sqlalchemy import Engine

from fabroute.jobs.rebuild.log_loading import EARLIEST, EVENTS_A_TRAVERSAL, read_records
from fabroute.server.routing.network.history.source import LogPiece
from fabroute.server.routing.records import MINUTE, NEVER, Bucket, Event
from fabroute.storage.reads import plant_log

# Traversals. A piece takes about 20 MB as records, and smaller ones only cost more queries.
PIECE_ROWS = 20_000


class StoredLog:
    """A LogSource of the rows that were known before `until`.

    Each piece is read in a short transaction of its own, so a site's TRUNCATE never waits for a whole job.
    """

    def __init__(self, engine: Engine, until: int, piece_rows: int = PIECE_ROWS) -> None:
        self._engine, self._until, self._piece_rows = engine, until, piece_rows
        with plant_log.snapshot(engine) as connection:
            tables = read_records(
                connection, ("nodes", "edges", "devices", "closures"), EARLIEST, until, until
            )
        self.layout, self.closures = tables.layout, tables.closures

    def pieces(self, start: int, end: int = NEVER) -> Iterator[LogPiece]:
        return self._pieces(start, end, self._piece_rows, ("commands", "traversals"), "decisions")

    def buckets(self, start: int) -> Iterator[Bucket]:
        for piece in self._pieces(start, NEVER, EVENTS_A_TRAVERSAL * self._piece_rows, ("buckets",)):
            yield from piece.log.buckets

    def readings(self, start: int, end: int = NEVER) -> Iterator[Event]:
        for piece in self._pieces(start, end, EVENTS_A_TRAVERSAL * self._piece_rows, ("readings",)):
            yield from piece.log.readings

    def bucket_times(self, start: int, end: int) -> Iterator[tuple[int, int | None]]:
        # A bucket's own time is the end of its minute, so the minute before `start` counts too.
        first, until = max(start - MINUTE, EARLIEST), self._until
        with plant_log.snapshot(self._engine) as connection:
            yield from plant_log.stream(connection, "bucket_times", first, until, min(end, until))

    def _pieces(
        self, start: int, end: int, rows: int, sized: tuple[str, ...], *more: str
    ) -> Iterator[LogPiece]:
        """A piece has up to about `rows` of each kind in `sized`. Like a bucket, it ends on the minute."""
        start, end = max(start, EARLIEST), min(end, self._until)
        while start < end:
            with plant_log.snapshot(self._engine) as connection:
                full_at = min(plant_log.end_within(connection, kind, start, end, rows) for kind in sized)
                cut = min(end, (full_at // MINUTE + 1) * MINUTE)
                log = read_records(connection, (*sized, *more), start, cut, self._until)
            yield LogPiece(start, cut, log)
            start = cut
