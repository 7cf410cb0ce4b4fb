"""The plant's log, read from the tables into records."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from operator import attrgetter
from typing import Any

from sqlalchemy import Connection, Engine

from fabroute.jobs.moments import to_micros
from fabroute.jobs.settings import Settings
from fabroute.server.routing.records import (
    DAY,
    HOUR,
    Bucket,
    Closure,
    Command,
    Decision,
    DeclaredEdge,
    Device,
    Event,
    Log,
    Node,
    Traversal,
)
from fabroute.storage.job_runs import database_time
from fabroute.storage.reads import plant_log
from fabroute.storage.reads.extent import busy_days, rows_between
from fabroute.storage.reads.plant_log import Row

# The features of the reference period's first commands look this far back.
LEAD_IN = 3 * DAY

# The newest rows are date outliers if they follow a long gap and are few. Each rule is (shortest gap, most
# rows). At most one row in 20, or else a single row, is treated as an outlier.
_STRAY_RULES = ((12 * HOUR, 20), (7 * DAY, 1000))
_STRAY_SHARE = 20
# A gap of 90 days splits the log into separate periods, called eras. One of them usually has a wrong year. An
# era's size is the number of rows in its last 7 days.
_ERA_SILENCE, _ERA_DAYS = 90 * DAY, 7 * DAY
EARLIEST = -1000 * 365 * DAY
EVENTS_A_TRAVERSAL = 3

# For each field of a Log: how to make a record, the columns whose values repeat, and the order of the rows.
_RECORDS: dict[str, tuple[Callable[[Any], Any], tuple[int, ...], Callable[[Any], Any]]] = {
    "nodes": (Node._make, (0,), attrgetter("node_id")),
    "commands": (Command._make, (0, 2, 3, 4, 5, 6), attrgetter("decided_at", "command_id")),
    "traversals": (Traversal._make, (0, 2, 3, 4, 8), attrgetter("completed_at", "command_id", "seq")),
    "buckets": (
        Bucket._make,
        (0, 1, 2, 5, 6, 7, 8, 9),
        lambda bucket: (bucket.minute, bucket.node_id, bucket.to_node or "", bucket.late_at or 0),
    ),
    "decisions": (Decision._make, (0, 3, 4, 5), attrgetter("decision_time", "called_at", "command_id")),
    "edges": (
        DeclaredEdge._make,
        (0, 1, 2, 4),
        lambda edge: (edge.from_node, edge.to_node, edge.device or ""),
    ),
    "devices": (Device._make, (), attrgetter("device_id")),
    "closures": (Closure._make, (), repr),
    "readings": (
        Event._make,
        (1, 2, 3, 4),
        lambda event: (event.observed_at, event.node_id, event.to_node or "", event.kind, event.value),
    ),
}


def newest_data(engine: Engine, before: int = plant_log.LATEST) -> int | None:
    """The time just after the newest row became known, ignoring outliers dated far after the rest.

    Only rows known before `before` count. None if there is no row.
    """
    most = max(rows for _, rows in _STRAY_RULES)
    with plant_log.snapshot(engine) as connection:
        before = _end_of_real_era(connection, before)
        count, times = plant_log.latest_known(connection, before, most * _STRAY_SHARE, most + 1)
    if not times:
        return None
    for strays in range(min(most, count - 1, max(1, count // _STRAY_SHARE)), 0, -1):
        silence = times[strays - 1] - times[strays]
        if any(silence > least and strays <= rows for least, rows in _STRAY_RULES):
            return times[strays] + 1
    return times[0] + 1


def _end_of_real_era(connection: Connection, before: int) -> int:
    """An upper time limit that leaves out later eras with wrong dates, or `before` if there are none.

    The real era is the newest one that is more than half as large as the largest, or that ends near the
    present time and has more than a few rows.
    """
    days = busy_days(connection, before)
    ends = days[:1] + [older for newer, older in pairwise(days) if newer - older > _ERA_SILENCE]
    if len(ends) < 2:
        return before
    now = to_micros(database_time(connection))
    sizes = [rows_between(connection, end - _ERA_DAYS, end) for end in ends]
    real = next(
        end
        for end, size in zip(ends, sizes, strict=True)
        if 2 * size > max(sizes) or (-DAY < now - end < _ERA_DAYS and size > _STRAY_RULES[0][1])
    )
    return before if real == ends[0] else real + _ERA_SILENCE


def period_start(until: int, settings: Settings) -> int:
    """The earliest time that a model built at `until` may need."""
    return max(EARLIEST, until - int(min(settings.reference_days, 1e6) * DAY) - LEAD_IN)


def bounded_start(engine: Engine, until: int, settings: Settings) -> int:
    """Return `period_start`, or a later time if the period has more rows than the settings allow
    in memory.
    """
    start, most = period_start(until, settings), settings.max_loaded_traversals
    with plant_log.snapshot(engine) as connection:
        start = plant_log.start_within(connection, "edge_traversal", start, until, most)
        return plant_log.start_within(connection, "telemetry_event", start, until, most * EVENTS_A_TRAVERSAL)


def load_log(engine: Engine, start: int, until: int) -> Log:
    """Load the rows from `start` on that were known before `until`, in a fixed order.

    No refresh is needed first. If a command has any row in the period, all its rows are loaded.
    """
    with plant_log.snapshot(engine) as connection:
        return read_records(connection, _RECORDS, start, until, until)


def read_records(connection: Connection, kinds: Iterable[str], start: int, end: int, until: int) -> Log:
    """Fill these fields of a Log with the rows in [start, end) that were known before `until`."""
    log, shared = Log(), dict[Any, Any]()
    for kind in kinds:
        make, repeating, order = _RECORDS[kind]
        rows = plant_log.stream(connection, kind, max(start, EARLIEST), until, end)
        setattr(log, kind, sorted(map(make, _sharing(rows, repeating, shared)), key=order))
    return log


def _sharing(rows: Iterable[Row], columns: tuple[int, ...], shared: dict[Any, Any]) -> Iterator[list[Any]]:
    """Make equal values in these columns one object, which halves a big log's memory."""
    for row in rows:
        values = list(row)
        for column in columns:
            value = values[column]
            if type(value) is list:
                value = tuple([shared.setdefault(node, node) for node in value])
            known = shared.setdefault(value, value)
            # A dict treats 0 and 0.0 as the same key, but a value must keep its type.
            values[column] = known if type(known) is type(value) else value
        yield values
