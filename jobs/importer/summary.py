"""How a sheet was understood, and what became of its rows."""

from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Any

from fabroute.jobs.importer.zones import LOCAL_EPOCH, MICROSECOND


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
    rows: int = 0
    added: int = 0
    updated: int = 0
    # Stored already, or given twice.
    unchanged: int = 0
    rejected: int = 0
    rejects_file: str | None = None
    first_time: str | None = None
    last_time: str | None = None
    first_rows: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def time_text(time: int, zone: tzinfo | None) -> str:
    return (LOCAL_EPOCH.replace(tzinfo=UTC) + time * MICROSECOND).astimezone(zone or UTC).isoformat()
