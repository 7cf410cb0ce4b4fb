"""A site's own names for columns, result codes, events and kinds of telemetry."""

import json
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.shapes.catalog import SHAPES
from fabroute.jobs.importer.times.lengths import UNIT_SECONDS
from fabroute.server.routing.records import COMPLETED
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.audit import KNOWN_KINDS as KINDS

OUTCOMES = (COMPLETED, "aborted", "cancelled", "canceled", "failed")
OUR_CODES = {
    "outcome": OUTCOMES,
    "kind": KINDS,
    "event": ("queued", "started", *OUTCOMES, "ignore"),
    "direction": ("forward", "backward", "both"),
}
# A site's own words for on and off are mapped too.
_CODED = (*OUR_CODES, "enabled")
# The lifecycle of the XES standard for process logs.
_LIFECYCLE = {
    **{"schedule": "queued", "start": "started", "complete": COMPLETED},
    **dict.fromkeys(("abort", "ateabort", "piabort", "withdraw"), "aborted"),
    **dict.fromkeys(("assign", "reassign", "suspend", "resume"), "ignore"),
}
_ALSO_KNOWN = {
    "event": _LIFECYCLE,
    "direction": {"oneway": "forward", "reverse": "backward", "twoway": "both", "bidirectional": "both"},
}
_PUNCTUATION = re.compile(r"[\W_]+")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+|[秒分]|[^\W_]")


@lru_cache(maxsize=16_384)
def plain(name: str) -> str:
    """A name without its case, spacing and punctuation."""
    return _PUNCTUATION.sub("", unicodedata.normalize("NFKC", name).casefold())


_METRES = {"mm": 0.001, "cm": 0.01, "m": 1, "metres": 1, "meters": 1, "km": 1000, "ft": 0.3048}
SPEED_UNITS = {"kph": 1 / 3.6, "mph": 0.44704} | {
    length + per + time: _METRES[length] / UNIT_SECONDS[unit]
    for length in ("mm", "cm", "m", "km", "ft")
    for per, time, unit in (
        *((per, time, time) for per in ("", "per") for time in ("s", "sec", "min", "h")),
        *(("p", "s", "s"), ("p", "m", "min")),
    )
}
# In a name, an m may be metres.
_TIME_UNITS = {unit: seconds for unit, seconds in UNIT_SECONDS.items() if unit not in "mdw"}
_UNITS: dict[str, Mapping[str, float]] = {"length": _METRES, "speed": SPEED_UNITS}
_STEMS = {
    **dict.fromkeys(("duration", "transfer"), "duration"),
    **dict.fromkeys(("queueduration", "queue"), "queue_duration"),
    **dict.fromkeys(("length", "distance"), "length"),
    "nominal": "seconds",
    "speed": "speed",
}
_WITH_UNITS = {
    stem + unit: (column, size)
    for stem, column in _STEMS.items()
    for unit, size in _UNITS.get(column, _TIME_UNITS).items()
}
OUR_COLUMNS = {
    **{key: column for key, (column, _) in _WITH_UNITS.items()},
    **{plain(column): column for shape in SHAPES.values() for column in shape.columns},
    "date": "date",
}


def unit_in_name(name: str, column: str = "duration") -> float | None:
    """The unit that ends a name such as TRAVEL_MIN or VMAX_MM_S, in seconds, metres or metres a second."""
    if plain(name) in _WITH_UNITS and _WITH_UNITS[plain(name)][0] == column:
        return _WITH_UNITS[plain(name)][1]
    words, units = _WORD.findall(name[-40:]), _UNITS.get(column, _TIME_UNITS)
    endings = ("".join(words[-count:]).lower() for count in (3, 2, 1))
    return next((units[ending] for ending in endings if ending in units), None)


@dataclass
class SiteMap:
    # One of their names may stand for a different column in each table.
    columns: dict[str, list[str]] = field(default_factory=dict)
    codes: dict[str, dict[str, str]] = field(default_factory=lambda: {column: {} for column in _CODED})
    # Several of their columns that together are one of ours.
    joins: list[tuple[tuple[str, ...], str]] = field(default_factory=list)
    # Between the parts of an id.
    joiner: str = "_"
    # The shape from --shape. It is used for every sheet that has its columns.
    shape: str | None = None
    # The options that a mapping file gives.
    options: dict[str, Any] = field(default_factory=dict)
    # Every pair as it was written, by section.
    written: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    # The pairs from the command line that no file has used yet.
    unheeded: dict[tuple[str, str], str] = field(default_factory=dict)
    # Their columns that are to be passed over, whatever they look like.
    ignored: frozenset[str] = frozenset()
    # A column of theirs, and a value whose rows are left out.
    left_out: frozenset[tuple[str, str]] = frozenset()
    # How a time that is a bare number is written: hhmmss, or the unit that it counts.
    clock: str | None = None
    # When the run began, for times that count from that.
    run_start: int | None = None
    # In metres a second, for rails that give none.
    speed: float | None = None

    @property
    def clock_unit(self) -> float | None:
        return UNIT_SECONDS.get(self.clock or "")

    def ignores(self, name: str) -> bool:
        return _key(name) in map(_key, self.ignored)

    def leaves(self, name: str) -> frozenset[str]:
        """The values in this column whose rows are left out."""
        return frozenset(code.casefold() for theirs, code in self.left_out if _key(theirs) == _key(name))

    def their_names(self) -> list[str]:
        return [*self.columns, *(code for codes in self.codes.values() for code in codes)]

    def meanings(self, name: str) -> list[str]:
        """Our columns that this name is mapped to. A mapped kind of telemetry also counts as a column."""
        kinds = (ours for theirs, ours in self.codes["kind"].items() if _key(theirs) == _key(name))
        return [*self.columns.get(_key(name), ()), *kinds]

    def unit(self, name: str, column: str) -> float | None:
        targets = (
            ours
            for theirs, all_ours in self.written.get("columns", {}).items()
            if _key(theirs) == _key(name)
            for ours in all_ours
        )
        units = (unit_in_name(ours, column) for ours in targets if plain(ours) in _WITH_UNITS)
        return next(units, None) or unit_in_name(name, column)

    def translate(self, column: str, code: str) -> str:
        # `--map Done=completed` does not say whether Done is an outcome or an event.
        for section in (column, "outcome") if column == "event" else (column,):
            if ours := self.codes.get(section, {}).get(code.casefold()):
                self.heed(code, ours)
                return ours
        return _our_code(column, code) or _ALSO_KNOWN.get(column, {}).get(plain(code)) or code

    def heed(self, theirs: str, ours: str) -> None:
        self.unheeded.pop((_key(theirs), plain(OUR_COLUMNS.get(plain(ours), ours))), None)

    def add(self, theirs: str, ours: str) -> None:
        column, colon, code = theirs.partition(":")
        if colon and column.strip() in _CODED and (plain(ours) not in OUR_COLUMNS or _our_code("kind", ours)):
            self.add_code(column.strip(), code, ours)
        elif coded := next((column for column in OUR_CODES if _our_code(column, ours)), None):
            self.add_code(coded, theirs, ours)
        else:
            self.add_column(theirs, ours)

    def add_column(self, theirs: str, ours: str) -> None:
        if plain(ours) not in OUR_COLUMNS:
            close = get_close_matches(ours.lower(), [*OUR_COLUMNS.values(), *OUR_CODES["event"]], 1)
            advice = f"Did you mean {close[0]}?" if close else "Write your own name first, then fabroute's."
            raise FabrouteError(
                f"--map {quoted(f'{theirs}={ours}')}: {quoted(ours)} is not a column, outcome or event "
                f"kind that fabroute knows. {advice} "
                "For a code of your own, write outcome:THEIRS=OURS or kind:THEIRS=OURS."
            )
        self.columns.setdefault(_key(theirs), []).append(OUR_COLUMNS[plain(ours)])
        if len(parts := tuple(map(plain, theirs.split("+")))) > 1 and all(parts):
            self.joins.append((parts, OUR_COLUMNS[plain(ours)]))
        self._note("columns", theirs, ours)

    def add_code(self, column: str, theirs: str, ours: str) -> None:
        if column == "event" and not _our_code(column, ours):
            raise FabrouteError(
                f"--map gives the event {quoted(theirs)} the meaning {quoted(ours)}. "
                "Choose queued, started, completed, aborted or ignore."
            )
        if column == "direction" and not _our_code(column, ours):
            raise FabrouteError(
                f"--map gives the direction {quoted(theirs)} the meaning {quoted(ours)}. "
                "Choose forward, backward or both."
            )
        ours = _our_code(column, ours) or ours.strip()
        if self.codes.setdefault(column, {}).setdefault(theirs.strip().casefold(), ours) != ours:
            raise FabrouteError(f"--map gives the {column} {quoted(theirs)} two meanings. Keep one.")
        self._note(column, theirs, ours)

    def _note(self, section: str, theirs: str, ours: str) -> None:
        meanings = self.written.setdefault(section, {}).setdefault(theirs.strip(), [])
        if ours.strip() not in meanings:
            meanings.append(ours.strip())


def read_site_map(entries: Iterable[str]) -> SiteMap:
    """Each entry is THEIRS=OURS, several of those with commas between, or the path of a TOML file."""
    site_map = SiteMap()
    for entry in entries:
        if "=" not in entry or entry.lower().endswith(".toml"):
            _read_file(Path(entry), site_map)
            continue
        pairs = entry.split(",")
        for pair in pairs if all("=" in pair for pair in pairs) else [entry]:
            theirs, _, ours = pair.rpartition("=")
            if not theirs.strip() or not ours.strip():
                raise FabrouteError(f"--map {quoted(pair)} needs a name on each side: THEIRS=OURS.")
            site_map.add(theirs, ours)
            name = (
                theirs
                if _key(theirs) in site_map.columns
                else re.sub(f"^ *({'|'.join(_CODED)}) *:", "", theirs)
            )
            site_map.unheeded[_key(name), plain(OUR_COLUMNS.get(plain(ours), ours))] = pair
    return site_map


def write_site_map(path: Path, site_map: SiteMap, options: Mapping[str, Any]) -> None:
    """Write a TOML file that `read_site_map` reads back."""
    pairs = {
        section: {theirs: ours[0] if len(ours) == 1 else ours for theirs, ours in written.items()}
        for section, written in site_map.written.items()
    }
    # JSON's strings and lists of strings are TOML's too.
    sections = [
        f"[{section}]\n" + "".join(f"{_toml(key)} = {_toml(value)}\n" for key, value in entries.items())
        for section, entries in {"options": options, **pairs}.items()
        if entries
    ]
    path.write_text("\n".join(sections), encoding="utf-8")


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _read_file(path: Path, site_map: SiteMap) -> None:
    try:
        document = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise FabrouteError(f"--map takes THEIRS=OURS or a TOML file. {path}: {error.strerror}.") from None
    except ValueError as error:
        raise FabrouteError(f"--map {path} is not TOML in UTF-8: {error}.") from None
    for section, pairs in document.items():
        if isinstance(pairs, str):
            site_map.add(section, pairs)
            continue
        if section not in ("options", "columns", *_CODED) or not isinstance(pairs, dict):
            known = ", ".join(f"[{name}]" for name in ("options", "columns", *_CODED))
            raise FabrouteError(f"--map {path}: {quoted(section)} is not one of {known}.")
        if section == "options":
            site_map.options |= {name.replace("_", "-"): value for name, value in pairs.items()}
            continue
        for theirs, meanings in pairs.items():
            for ours in meanings if isinstance(meanings, list) else [meanings]:
                if not isinstance(ours, str) or not ours.strip():
                    raise FabrouteError(f'--map {path}: write {quoted(theirs)} as THEIRS = "ours".')
                if section == "columns":
                    site_map.add_column(theirs, ours)
                else:
                    site_map.add_code(section, theirs, ours)


def _key(name: str) -> str:
    return plain(name) or name.strip()


def _our_code(column: str, text: str) -> str | None:
    return next((code for code in OUR_CODES.get(column, ()) if plain(code) == plain(text)), None)
