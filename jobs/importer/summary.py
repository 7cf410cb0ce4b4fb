"""How a sheet was understood, and what became of its rows."""

from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Any

from fabroute.jobs.moments import to_datetime


@dataclass
class Summary:
    file: str
    sheet: str | None
    table: str
    form: str
    header_line: int
    # Our name, and the file's.
    columns: dict[str, str]
    ignored_columns: list[str]
    time_forms: dict[str, str]
    rows: int
    added: int
    updated: int
    # Stored already, or given twice.
    unchanged: int
    rejected: int
    rejects_file: str | None
    first_time: str | None
    last_time: str | None
    first_rows: list[dict[str, Any]]
    warnings: list[str]
    shape: str = ""
    # How many table rows were made from the file's rows.
    made: int = 0
    # In a preview: the first rows as they would be stored, and each missing column with the effect of its
    # absence.
    as_stored: list[dict[str, Any]] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)
    # The first rows as they are stored, a sentence each.
    in_words: list[str] = field(default_factory=list)


def time_text(time: int, zone: tzinfo | None) -> str:
    digits = "seconds" if time % 10**6 == 0 else "milliseconds" if time % 1000 == 0 else "microseconds"
    return to_datetime(time).astimezone(zone or UTC).isoformat(timespec=digits)
