"""What the user has told the importer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from enum import StrEnum
from pathlib import Path
from typing import Any

from fabroute.jobs.importer.formats.encoding import codec_named
from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.shapes.catalog import SHAPES
from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.jobs.importer.times.dates import DateOrder
from fabroute.jobs.importer.times.lengths import seconds_in
from fabroute.jobs.importer.times.zones import site_zone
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
    # Given, these are the only words that mean a blank.
    null_words: frozenset[str] | None = None
    replace: bool = False
    skip_bad_rows: bool = False
    rejects_folder: Path | None = None
    dry_run: bool = False
    # A carrier that rests for longer than this starts a new command.
    gap_seconds: float = 600
    # Switch off the stored edges that a route master leaves out.
    prune: bool = False
    # The options that have borne on some file so far, by their names at the command line.
    heeded: set[str] = field(default_factory=set, compare=False)

    @property
    def blanks(self) -> frozenset[str]:
        return (NULL_WORDS | NULL_OR_NAME if self.null_words is None else self.null_words) | {""}


def _gap(typed: str) -> float:
    seconds = seconds_in(typed)
    if seconds is None or seconds > 86_400:
        raise FabrouteError(
            f"--gap {quoted(typed)} is no length of time up to a day. Write it as 90s or 30min."
        )
    return seconds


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
}


def with_site_options(options: ImportOptions, written: Mapping[str, Any]) -> ImportOptions:
    """`written` holds texts, by the options' names at the command line."""
    read = {}
    for name, value in written.items():
        if name not in _READERS:
            raise FabrouteError(
                f"--map: [options] has {quoted(name)}, which is none of {', '.join(_READERS)}."
            )
        texts = value if name == "null" and isinstance(value, list) else [value]
        if not all(isinstance(text, str) for text in texts):
            raise FabrouteError(f"--map: under [options], write the value of {name} in quotes.")
        read[name] = _READERS[name](texts if name == "null" else value)
    site_map = options.site_map
    return replace(
        options,
        zone=read.get("timezone", options.zone),
        site_map=replace(site_map, shape=read.get("shape"), joiner=read.get("join-with", site_map.joiner)),
        encoding=read.get("encoding"),
        date_order=read.get("date-order"),
        decimal=read.get("decimal"),
        null_words=read.get("null"),
        gap_seconds=read.get("gap", options.gap_seconds),
    )
