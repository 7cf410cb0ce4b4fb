"""Which of a folder's files, an archive's members or a workbook's sheets are read."""

from collections.abc import Collection
from fnmatch import fnmatchcase

from fabroute.jobs.importer.formats.sheet import quoted

SUFFIXES = (
    *(".csv", ".tsv", ".psv", ".tab", ".txt", ".dat", ".rpt", ".jsonl", ".ndjson", ".parquet"),
    *(".xlsx", ".xlsm", ".xls", ".gz", ".bz2", ".xz", ".zip"),
)
REJECTS_SUFFIX = ".rejects.csv"


def is_hidden(name: str) -> bool:
    """Whether this is a hidden file, in which a system or a spreadsheet keeps its own notes."""
    return name.startswith((".", "~$"))


def is_export(name: str) -> bool:
    name = name.lower()
    return name.endswith(SUFFIXES) and not name.endswith(REJECTS_SUFFIX) and not name.startswith("readme")


class Contents:
    """The sheets of one file that have been seen so far."""

    def __init__(self, chosen: Collection[str] = ()) -> None:
        self._chosen = chosen
        self.names: list[str] = []
        # A sentence for each sheet that is not read, though the user did not leave it out.
        self.passed_over: list[str] = []
        # The cells of all workbooks so far. They share one limit, as all may be in memory together.
        self.cells = 0

    def takes(self, name: str, unless: str | None = None) -> bool:
        """Whether to read this sheet. `unless` is a reason to skip it, which --sheet overrides."""
        self.names.append(name)
        if self._chosen:
            return any(_matches(name, pattern) for pattern in self._chosen)
        if unless:
            self.passed_over.append(
                f"Skipped the sheet {quoted(name)}: {unless}. To load it, name it with --sheet."
            )
        return not unless

    def unmatched(self) -> list[str]:
        """The --sheet patterns that match no sheet. Empty for a file that has no sheets."""
        chosen = self._chosen if self.names else ()
        return [pattern for pattern in chosen if not any(_matches(name, pattern) for name in self.names)]


def _matches(name: str, pattern: str) -> bool:
    name, pattern = name.casefold(), pattern.casefold()
    return any(part == pattern or fnmatchcase(part, pattern) for part in (name, *name.split("/")))
