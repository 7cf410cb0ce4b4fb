"""A site's own names for columns, result codes and event kinds."""

import re
import tomllib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.server.routing.records import COMPLETED
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.audit import KNOWN_KINDS as KINDS
from fabroute.storage.ingest.loading import COLUMNS

OUTCOMES = (COMPLETED, "aborted", "cancelled", "canceled", "failed")
OUR_CODES = {"outcome": OUTCOMES, "kind": KINDS}

_PUNCTUATION = re.compile(r"[\W_]+")


def plain(name: str) -> str:
    """A name without its case, spacing and punctuation."""
    return _PUNCTUATION.sub("", unicodedata.normalize("NFKC", name).casefold())


OUR_COLUMNS = {plain(column): column for columns in COLUMNS.values() for column in columns}


@dataclass
class SiteMap:
    # One of their names may stand for a different column in each table.
    columns: dict[str, list[str]] = field(default_factory=dict)
    codes: dict[str, dict[str, str]] = field(default_factory=lambda: {"outcome": {}, "kind": {}})
    # Several of their columns that together are one of ours.
    joins: list[tuple[tuple[str, ...], str]] = field(default_factory=list)
    # Between the parts of an id.
    joiner: str = "_"

    def their_names(self) -> list[str]:
        return [*self.columns, *self.codes["outcome"], *self.codes["kind"]]

    def translate(self, column: str, code: str) -> str:
        return self.codes[column].get(code.casefold()) or _our_code(column, code) or code

    def add(self, theirs: str, ours: str) -> None:
        column, colon, code = theirs.partition(":")
        if colon and column.strip() in OUR_CODES:
            self.add_code(column.strip(), code, ours)
        elif coded := next((column for column in OUR_CODES if _our_code(column, ours)), None):
            self.add_code(coded, theirs, ours)
        else:
            self.add_column(theirs, ours)

    def add_column(self, theirs: str, ours: str) -> None:
        if plain(ours) not in OUR_COLUMNS:
            close = get_close_matches(ours.lower(), [*OUR_COLUMNS.values(), *OUTCOMES, *KINDS], 1)
            advice = f"Did you mean {close[0]}?" if close else "Their name comes first, then ours."
            raise FabrouteError(
                f"--map {quoted(f'{theirs}={ours}')}: {quoted(ours)} is no column, outcome or event kind of "
                f"fabroute's. {advice} For a code of your own, write outcome:THEIRS=OURS or kind:THEIRS=OURS."
            )
        self.columns.setdefault(plain(theirs) or theirs.strip(), []).append(OUR_COLUMNS[plain(ours)])
        if len(parts := tuple(map(plain, theirs.split("+")))) > 1 and all(parts):
            self.joins.append((parts, OUR_COLUMNS[plain(ours)]))

    def add_code(self, column: str, theirs: str, ours: str) -> None:
        ours = _our_code(column, ours) or ours.strip()
        if self.codes[column].setdefault(theirs.strip().casefold(), ours) != ours:
            raise FabrouteError(f"--map gives the {column} {quoted(theirs)} two meanings. Keep one.")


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
    return site_map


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
        if section not in ("columns", *OUR_CODES) or not isinstance(pairs, dict):
            raise FabrouteError(f"--map {path}: {quoted(section)} is not [columns], [outcome] or [kind].")
        for theirs, meanings in pairs.items():
            for ours in meanings if isinstance(meanings, list) else [meanings]:
                if not isinstance(ours, str) or not ours.strip():
                    raise FabrouteError(f'--map {path}: write {quoted(theirs)} as THEIRS = "ours".')
                if section == "columns":
                    site_map.add_column(theirs, ours)
                else:
                    site_map.add_code(section, theirs, ours)


def _our_code(column: str, text: str) -> str | None:
    return next((code for code in OUR_CODES[column] if plain(code) == plain(text)), None)
