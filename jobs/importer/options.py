"""What the user has told the importer."""

from dataclasses import dataclass, field
from datetime import tzinfo
from enum import StrEnum
from pathlib import Path

from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.jobs.importer.times.dates import DateOrder

NULL_WORDS = frozenset(
    ("NULL", "null", "Null", "(null)", "(NULL)", "<null>", "[NULL]", "\\N", "#N/A", "<NA>", "NaT")
)
# These can also be real names, so a required id keeps them unless the file uses them for blanks.
NULL_OR_NAME = frozenset(("NA", "N/A", "n/a", "NaN", "nan", "None"))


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

    @property
    def blanks(self) -> frozenset[str]:
        return (NULL_WORDS | NULL_OR_NAME if self.null_words is None else self.null_words) | {""}
