"""The rows that were left out, as a CSV file that can be corrected and imported."""

import csv
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from fabroute.jobs.importer.body import BadRow
from fabroute.storage.errors import FabrouteError

SUFFIX = ".rejects.csv"

# A spreadsheet would run such a cell as a formula.
_FORMULA = re.compile(r"\s*[=@]|\s*[-+](?![0-9.,]*\s*$)|[\t\r]")


class Rejects(ExitStack):
    """The file takes its name only on `keep`, so a load that fails leaves none."""

    def __init__(self, source: Path, sheet: str | None, names: list[str], folder: Path | None) -> None:
        super().__init__()
        beside = source.is_file() and os.access(source.parent, os.W_OK) and source.parent != Path("/dev")
        label = "" if sheet is None else "." + re.sub(r"\W", "_", sheet)
        self.path = (folder or (source.parent if beside else Path())) / f"{source.name}{label}{SUFFIX}"
        self._draft = self.path.with_name(f".{self.path.name}.{os.getpid()}")
        self._names = names
        self._stream: IO[str] | None = None

    def write(self, row: BadRow) -> None:
        try:
            if self._stream is None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.callback(self._draft.unlink, missing_ok=True)
                # The mark makes Excel read it as UTF-8.
                self._stream = self.enter_context(
                    self._draft.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="")
                )
                csv.writer(self._stream).writerow(map(_inert, ["reject_line", "reject_reason", *self._names]))
            csv.writer(self._stream).writerow(map(_inert, [str(row.line), row.reason, *row.cells]))
        except OSError as error:
            raise FabrouteError(
                f"cannot write {self.path}: {error.strerror}. Name another folder with --rejects."
            ) from None

    def keep(self) -> Path | None:
        if self._stream is None:
            return None
        self._stream.close()
        return self._draft.replace(self.path)


def _inert(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell
