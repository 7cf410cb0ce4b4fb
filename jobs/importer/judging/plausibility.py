"""Checking whether a sample of rows, as they would be stored, looks like a real plant."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median_low
from typing import Any, NamedTuple

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.moments import show_duration
from fabroute.server.routing.records import COMPLETED, DAY, SECOND

# A row of an input table, with its "line". Times are microseconds. A command's legs stand together, in order.
Row = dict[str, Any]

_LEG_TIMES = (
    "queued_at",
    "started_at",
    "completed_at",
    "decided_at",
    "arrived_at",
    "departed_at",
    "duration",
)
_NODES = ("from_node", "to_node", "origin", "destination", "node_id")
# A breakdown can make a move take 100 times the median, but not for 5% of all moves.
_OUTLANDISH, _RARE = 100, 0.05
# In a smaller sample, it is plausible that no node appears twice.
_ENOUGH_TO_RECUR = 50
# Seconds. A usual rail is over a metre long, and no vehicle covers that so fast.
_SHORTEST_USUAL_EDGE = 0.05


class Doubt(NamedTuple):
    # What --accept calls it.
    name: str
    sentence: str
    # The fabroute columns that may have been mapped wrongly.
    columns: tuple[str, ...]
    # Whether to refuse the file. If False, a real plant could give such rows, so import only warns.
    is_grave: bool = True


def doubts(rows: Sequence[Row], header: Header, gap: int, is_whole: bool = True) -> list[Doubt]:
    """What is implausible in the rows. `is_whole` says that the sample has all the legs of its commands."""
    if not rows:
        return []
    found = [*_nodes(rows), *_midnights(header), *_edge_times(rows)]
    if "seq" in rows[0]:
        done = [row for row in rows if row.get("outcome") in (None, COMPLETED)]
        found += [*_times(done), *_long_moves(done, gap), *_routes(rows, header, is_whole)]
    return found


def merit(rows: Sequence[Row], gap: int) -> float:
    """A score for ranking plausible mappings. It is higher if legs connect and commands are short-lived."""
    if not rows or "seq" not in rows[0]:
        return 0
    joins = sum(1 if _joins(*pair) and _rest(*pair) <= gap else -len(rows) for pair in _steps(rows))
    times: dict[str, list[int]] = {}
    for row in rows:
        times.setdefault(row["command_id"], []).extend(filter(None, map(row.get, _LEG_TIMES[:3])))
    period = max(map(max, times.values())) - min(map(min, times.values()))
    life = median_low(max(own) - min(own) for own in times.values())
    return joins / len(rows) - (life / period if len(times) > 1 and period else 0) / 2


def _nodes(rows: Sequence[Row]) -> Iterator[Doubt]:
    samples = {
        column: ColumnSample([row[column] or "" for row in rows]) for column in _NODES if column in rows[0]
    }
    for column, sample in samples.items():
        is_written = Look.NUMBER not in sample.look and all(":" in value for value in sample.values)
        if is_written and sample.look & (Look.TIME | Look.CLOCK):
            yield Doubt(
                "nodes", f"its nodes would be times, such as {quoted(sample.values[0])}", (column, "node_id")
            )
            return
    if "from_node" not in samples:
        return
    starts, ends = samples["from_node"], samples["to_node"]
    rise = len(starts.numbers) == len(ends.numbers) == len(rows) > 2 and all(
        one < other
        for one, other in pairwise(n for pair in zip(starts.numbers, ends.numbers, strict=True) for n in pair)
    )
    if len(starts.distinct | ends.distinct) == 2 * len(rows) and (rise or len(rows) >= _ENOUGH_TO_RECUR):
        sentence = (
            f"no node would appear twice, so {quoted(starts.cells[0])} and the others may be times or ids"
        )
        yield Doubt("nodes", sentence, _NODES)


def _midnights(header: Header) -> Iterator[Doubt]:
    for column in header.dates_only:
        yield Doubt("times", f"every time in {header.label(column)} is midnight, so it is a date", (column,))


def _edge_times(rows: Sequence[Row]) -> Iterator[Doubt]:
    seconds = [row["seconds"] for row in rows if row.get("seconds")]
    if seconds and (usual := median_low(seconds)) < _SHORTEST_USUAL_EDGE:
        yield Doubt(
            "times",
            f"a usual edge would take {usual:.2g} s, so a unit may be wrong, "
            "or a number such as 5.000 may need --decimal comma",
            ("seconds", "length", "speed"),
        )


def _times(legs: Sequence[Row]) -> Iterator[Doubt]:
    moves, waits = _lengths(legs, "started_at", "completed_at"), _lengths(legs, "queued_at", "started_at")
    if len(moves) > 1 and max(map(abs, moves)) < SECOND:
        yield Doubt("times", "every move would take under a second", _LEG_TIMES)
    elif 2 * sum(length < 0 for length in moves) > len(moves):
        yield Doubt("times", "most moves would end before they start", _LEG_TIMES)
    # Only if all do: when queued_at is a scheduled time, many real moves start before it.
    elif len(waits) > 1 and all(length < 0 for length in waits):
        yield Doubt("times", "every move would start before it is queued", _LEG_TIMES)


def _long_moves(legs: Sequence[Row], gap: int) -> Iterator[Doubt]:
    moves = [length for length in _lengths(legs, "started_at", "completed_at") if length > 0]
    if not moves:
        return
    usual = median_low(moves)
    shown = show_duration(usual / SECOND)
    if usual > DAY:
        yield Doubt(
            "long-moves",
            f"a usual move would take {shown}, so its times may be counts that need --run-start",
            _LEG_TIMES,
        )
    elif long := [length for length in moves if length > max(gap, _OUTLANDISH * usual)]:
        yield Doubt(
            "long-moves",
            f"{len(long):,} of its first {len(moves):,} moves would take up to "
            f"{show_duration(max(long) / SECOND)}, where {shown} is usual, so a stay may count as travel",
            _LEG_TIMES,
            len(long) >= _RARE * len(moves),
        )


def _routes(legs: Sequence[Row], header: Header, is_whole: bool) -> Iterator[Doubt]:
    steps = _steps(legs)
    broken = [(last, leg) for last, leg in steps if not _joins(last, leg)]
    # With their ends exchanged, legs join from the last to the first.
    turned = [(last, leg) for last, leg in steps if _is_turned(last, leg)]
    is_turned = 2 * len(turned) > len(steps)
    broken = turned if is_turned else broken
    if not broken:
        return
    # Legs made from visits always connect, except where a long step was left out.
    is_most = len(broken) > 1 and 2 * len(broken) > len(steps) and is_whole and header.shape.name != "visits"
    yield Doubt(
        "routes",
        f"{'most' if is_most or is_turned else 'some'} legs do not start where their command's last leg "
        f"ended (first at line {min(leg['line'] for _, leg in broken)})"
        + ", but would with from_node and to_node exchanged"
        * is_turned,
        ("command_id", "seq", "from_node", "to_node"),
        is_most or is_turned,
    )


def _steps(legs: Sequence[Row]) -> list[tuple[Row, Row]]:
    """Each completed leg with the next of its command."""
    return [
        (last, leg)
        for last, leg in pairwise(legs)
        if (last["command_id"], last["seq"] + 1) == (leg["command_id"], leg["seq"])
        and last.get("outcome") in (None, COMPLETED)
    ]


def _joins(last: Row, leg: Row) -> bool:
    return bool(last["to_node"] == leg["from_node"])


def _is_turned(last: Row, leg: Row) -> bool:
    if not _joins(last, leg):
        return bool(last["from_node"] == leg["to_node"])
    return bool(
        last.get("started_at") and leg.get("completed_at") and leg["completed_at"] < last["started_at"]
    )


def _rest(last: Row, leg: Row) -> int:
    began = leg.get("queued_at") or leg.get("started_at") or leg.get("completed_at") or 0
    return abs(began - (last.get("completed_at") or began))


def _lengths(rows: Sequence[Row], start: str, end: str) -> list[int]:
    return [row[end] - row[start] for row in rows if row.get(start) and row.get(end)]
