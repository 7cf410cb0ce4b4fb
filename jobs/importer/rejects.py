"""The rows that were left out, as a CSV file that can be corrected and imported."""

import csv
import os
import re
import shutil
import tempfile
from pathlib import Path

from fabroute.jobs.importer.formats.body import BadRow
from fabroute.jobs.importer.formats.contents import REJECTS_SUFFIX
from fabroute.storage.errors import FabrouteError

SUFFIX = REJECTS_SUFFIX

# Matches where a spreadsheet would start a formula. That includes the text after a semicolon, a tab or a line
# break, which a spreadsheet may treat as a new cell.
_FORMULA = re.compile(
    r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]{0,256}(?:[=@＝＠＋－]|[-+](?![0-9.,]*\s*\Z))|\A[\t\r])"""
)


class Rejects:
    """Rejected rows. They stay in a temporary file until `keep`, so a failed load leaves no file behind."""

    def __init__(self, names: list[str]) -> None:
        self._held = tempfile.SpooledTemporaryFile(  # noqa: SIM115
            1 << 20, "w+", encoding="utf-8", errors="backslashreplace", newline=""
        )
        self._write(["reject_line", "reject_reason", *names])

    def write(self, row: BadRow) -> None:
        self._write([str(row.line), row.reason, *row.cells])

    def _write(self, cells: list[str]) -> None:
        # A writer that was kept would hold 128 kB for each file of an archive.
        csv.writer(self._held).writerow(map(inert, cells))

    def keep(self, source: Path, sheet: str | None, folder: Path | None) -> Path:
        """Write the file to `folder`, or else beside the source, or else to the working folder."""
        beside = source.is_file() and os.access(source.parent, os.W_OK) and source.parent != Path("/dev")
        label = "" if sheet is None else "." + re.sub(r"\W", "_", sheet)
        path = (folder or (source.parent if beside else Path())) / f"{source.name}{label}{SUFFIX}"
        self._held.seek(0)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            # The byte-order mark makes Excel read it as UTF-8.
            with path.open("x", encoding="utf-8-sig", newline="") as kept:
                shutil.copyfileobj(self._held, kept)
        except OSError as error:
            raise FabrouteError(
                f"cannot write {path}: {error.strerror}. Name another folder with --rejects."
            ) from None
        return path

    def close(self) -> None:
        self._held.close()


def inert(cell: str) -> str:
    return _FORMULA.sub("'", cell)
