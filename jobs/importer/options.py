"""What the user has told the importer."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from enum import StrEnum
from pathlib import Path
from typing import Any

from fabroute.jobs.importer.formats.encoding import codec_named
from fabroute.jobs.importer.formats.matrix import CELLS
from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.questions import Flag
from fabroute.jobs.importer.shapes.catalog import SHAPES
from fabroute.jobs.importer.shapes.mapping import SPEED_UNITS, SiteMap, plain
from fabroute.jobs.importer.times.dates import DateOrder
from fabroute.jobs.importer.times.lengths import seconds_in
from fabroute.jobs.importer.times.typed import read_typed_time
from fabroute.jobs.importer.times.zones import site_zone
from fabroute.server.routing.records import SECOND
from fabroute.storage.errors import FabrouteError


def _in_any_case(words: str) -> frozenset[str]:
    return frozenset(cased for word in words.split() for cased in (word, word.upper(), word.title()))


# What people type where there is nothing to say. Reading one as a blank is reported.
PLACEHOLDER_MARKS = frozenset(
    ["-", "--", "---", "----", "–", "—", "－", ".", "..", "...", "?", "??", "???", "*", "_", "/", "\\", "#"]
) | _in_any_case("(blank) (none) <none> (empty) (unknown)")
PLACEHOLDER_WORDS = _in_any_case("none nil unknown undefined unassigned n.a. tbd 无 無 未知 なし 없음")
NULL_WORDS = PLACEHOLDER_MARKS | frozenset(
    ("NULL", "null", "Null", "(null)", "(NULL)", "<null>", "[NULL]", "\\N", "#N/A", "<NA>", "NaT")
)
# These can also be real names, so a required id keeps them unless the file uses them for blanks.
NULL_OR_NAME = PLACEHOLDER_WORDS | frozenset(("NA", "N/A", "n/a", "NaN", "nan"))


# The names of the plausibility checks, as --accept takes them.
DOUBTS = ("nodes", "times", "long-moves", "routes")


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


@dataclass(frozen=True)
class ImportOptions:
    zone: tzinfo | None = None
    site_map: SiteMap = field(default_factory=SiteMap)
    encoding: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    # If set, these are the only words that mean a blank.
    null_words: frozenset[str] | None = None
    replace: bool = False
    skip_bad_rows: bool = False
    rejects_folder: Path | None = None
    dry_run: bool = False
    # A carrier that rests for longer than this starts a new command.
    gap_seconds: float = 600
    # Switch off the stored edges that a route master leaves out.
    prune: bool = False
    # The options that have affected some file so far, by their command-line names.
    heeded: set[str] = field(default_factory=set, compare=False)
    # Names or patterns of the sheets or archive members to load. Empty, it means all.
    sheets: frozenset[str] = frozenset()
    # What the cells of a from/to matrix hold.
    matrix: str | None = None
    # The plausibility checks that the user has overridden with --accept.
    accepted: frozenset[str] = frozenset()

    @property
    def gap(self) -> int:
        return round(self.gap_seconds * SECOND)

    @property
    def blanks(self) -> frozenset[str]:
        return (NULL_WORDS | NULL_OR_NAME if self.null_words is None else self.null_words) | {""}


def _gap(typed: str) -> float:
    seconds = seconds_in(typed)
    if seconds is None or seconds > 86_400:
        raise FabrouteError(
            f"--gap {quoted(typed)} is not a duration of at most a day. Write it as 90s or 30min."
        )
    return seconds


def _speed(typed: str) -> float:
    parts = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(\D+)", typed.strip())
    if not parts or not float(parts[1]) or plain(parts[2]) not in SPEED_UNITS:
        raise FabrouteError(
            f"--speed {quoted(typed)} is not a speed. Write it as 2.5m/s, 150m/min or 2500mm/s."
        )
    return float(parts[1]) * SPEED_UNITS[plain(parts[2])]


def _column_and_value(typed: str) -> tuple[str, str]:
    column, _, value = typed.partition("=")
    if not column.strip() or not value.strip():
        raise FabrouteError(f"--leave-out {quoted(typed)} needs a column and a value, as in STATUS=VOID.")
    return column.strip(), value.strip()


def _run_start(typed: str, zone: tzinfo | None) -> int:
    try:
        # A time that names its own zone is the same in any other.
        readings = {
            read_typed_time(typed.strip(), one) for one in ([zone] if zone else [UTC, site_zone("+01")])
        }
    except ValueError as error:
        raise FabrouteError(f"--run-start {quoted(typed)} {error}.") from None
    if len(readings) > 1:
        raise FabrouteError(f"--run-start {quoted(typed)} has no time zone. Name the site's with --timezone.")
    return readings.pop()


def _one_of(option: str, choices: Mapping[str, Any]) -> Callable[[str], Any]:
    def choose(typed: str) -> Any:
        if typed.lower() not in choices:
            raise FabrouteError(f"--{option} {quoted(typed)} is not known. Choose from {', '.join(choices)}.")
        return choices[typed.lower()]

    return choose


# The options that say how a site's files are written, and so may stand in its mapping file.
_READERS: dict[str, Callable[[Any], Any]] = {
    "timezone": site_zone,
    "encoding": codec_named,
    "date-order": _one_of("date-order", {order.value: order for order in DateOrder}),
    "decimal": _one_of("decimal", {mark.value: mark for mark in DecimalMark}),
    "null": frozenset,
    "shape": _one_of("shape", {name: name for name in SHAPES}),
    "join-with": str,
    "gap": _gap,
    "sheet": frozenset,
    "ignore": frozenset,
    "leave-out": lambda pairs: frozenset(map(_column_and_value, pairs)),
    "accept": lambda names: frozenset(map(_one_of("accept", {name: name for name in DOUBTS}), names)),
    "clock": _one_of("clock", {name: name for name in ("hhmmss", "seconds", "minutes", "hours", "ms")}),
    "run-start": str,
    "matrix": _one_of("matrix", {name: name for name in CELLS}),
    "speed": _speed,
}
_REPEATABLE = ("null", "sheet", "ignore", "leave-out", "accept")


def with_site_options(options: ImportOptions, written: Mapping[str, Any]) -> ImportOptions:
    """`written` holds texts, by the options' names at the command line."""
    read = {}
    for name, value in written.items():
        if name not in _READERS:
            raise FabrouteError(
                f"--map: [options] has {quoted(name)}, which is not one of {', '.join(_READERS)}."
            )
        texts = value if name in _REPEATABLE and isinstance(value, list) else [value]
        if not all(isinstance(text, str) for text in texts):
            raise FabrouteError(f"--map: under [options], write the value of {name} in quotes.")
        read[name] = _READERS[name](texts if name in _REPEATABLE else value)
    site_map, zone = options.site_map, read.get("timezone", options.zone)
    return replace(
        options,
        zone=zone,
        site_map=replace(
            site_map,
            shape=read.get("shape", site_map.shape),
            joiner=read.get("join-with", site_map.joiner),
            ignored=site_map.ignored | read.get("ignore", frozenset()),
            left_out=site_map.left_out | read.get("leave-out", frozenset()),
            clock=read.get("clock", site_map.clock),
            run_start=_run_start(read["run-start"], zone) if "run-start" in read else site_map.run_start,
            speed=read.get("speed", site_map.speed),
        ),
        encoding=read.get("encoding", options.encoding),
        date_order=read.get("date-order", options.date_order),
        decimal=read.get("decimal", options.decimal),
        null_words=read.get("null", options.null_words),
        gap_seconds=read.get("gap", options.gap_seconds),
        sheets=read.get("sheet", options.sheets),
        matrix=read.get("matrix", options.matrix),
        accepted=read.get("accept", options.accepted),
    )


def with_flags(options: ImportOptions, flags: Iterable[Flag]) -> ImportOptions:
    """Apply the flags as if the user had typed them. A --map modifies `options.site_map` in place."""
    for name, value in flags:
        if name == "map":
            theirs, _, ours = value.rpartition("=")
            options.site_map.add(theirs, ours)
        else:
            options = with_site_options(options, {name: value})
    return options


def together(saved: Mapping[str, Any], typed: Mapping[str, Any]) -> dict[str, Any]:
    """The command line overrules a mapping file, but adds to what that ignores, leaves out and accepts."""
    added = {
        name: list(
            dict.fromkeys([*(saved[name] if isinstance(saved[name], list) else [saved[name]]), *typed[name]])
        )
        for name in ("ignore", "leave-out", "accept")
        if name in saved and name in typed
    }
    return {**saved, **typed, **added}
