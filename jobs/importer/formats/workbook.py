"""Excel workbooks. The reader holds a sheet in memory, so its size is checked before it is opened."""

import re
import zipfile
from collections.abc import Iterator
from typing import IO

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from fabroute.jobs.importer.formats.archive import is_workbook, unpacks_too_far
from fabroute.jobs.importer.formats.contents import Contents
from fabroute.jobs.importer.formats.sheet import Line, Sheet, as_text
from fabroute.storage.errors import FabrouteError

MAX_UNPACKED = 600 << 20
MAX_CELLS = 20_000_000
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)([0-9]{1,9})["'][^<>]*(?<!/)>""")
_ZERO_PADDED = re.compile(rb'formatCode="0{2,}"')
_AS_CSV = "Save it as CSV"


def workbook_sheets(raw: IO[bytes], contents: Contents | None = None, prefix: str = "") -> Iterator[Sheet]:
    """`prefix` goes before each sheet's name, for a workbook in an archive."""
    contents = contents or Contents()
    try:
        pads_numbers = _inspect(raw, contents)
        raw.seek(0)
        workbook = CalamineWorkbook.from_filelike(raw)
        for entry in workbook.sheets_metadata:
            is_visible = entry.visible == SheetVisibleEnum.Visible
            if contents.takes(prefix + entry.name, None if is_visible else "it is hidden"):
                cells = workbook.get_sheet_by_name(entry.name)
                if cells.start is not None:
                    yield _sheet(prefix + entry.name, cells, pads_numbers)
    except (CalamineError, zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise FabrouteError(f"the workbook is cut short or damaged ({error}). Save it again.") from None


def _inspect(raw: IO[bytes], contents: Contents) -> bool:
    """Refuse what would exhaust memory. Returns whether any number format adds leading zeros."""
    with zipfile.ZipFile(raw) as archive:
        parts = archive.infolist()
        if not is_workbook(archive):
            raise FabrouteError("it is a zip archive but no .xlsx workbook. Unpack it, or save it as .xlsx.")
        unpacked = sum(part.file_size for part in parts)
        if unpacked > MAX_UNPACKED or unpacks_too_far(parts):
            raise FabrouteError(
                f"the workbook unpacks to {unpacked >> 20:,} MB, which is too large. {_AS_CSV}."
            )
        for part in parts:
            # Reading to the end also checks the size that the archive declares.
            with archive.open(part) as stream:
                contents.cells += _extent(stream, MAX_CELLS - contents.cells)
            if contents.cells > MAX_CELLS:
                raise FabrouteError(f"the workbook spans more than {MAX_CELLS:,} cells. {_AS_CSV}.")
        return "xl/styles.xml" in archive.namelist() and bool(
            _ZERO_PADDED.search(archive.read("xl/styles.xml"))
        )


def _extent(stream: IO[bytes], most: int) -> int:
    """The area from A1 to the farthest cell with a value, all of which the reader would allocate.

    It stops reading once that is over `most`.
    """
    height, width, tail = 0, 0, b""
    while height * width <= most and (block := stream.read(1 << 20)):
        if found := _CELL.findall(tail + block):
            columns, rows = zip(*found, strict=True)
            height = max(height, *map(int, set(rows)))
            width = max(width, *map(_column_number, set(columns)))
        tail = block[-256:]
    return height * width


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[:-9:-1]))


def _sheet(name: str, cells: CalamineSheet, pads_numbers: bool) -> Sheet:
    reached = 0

    def lines() -> Iterator[Line]:
        nonlocal reached
        for reached, row in enumerate(cells.iter_rows(), 1):
            texts = [
                value if isinstance(value, str) else typed(place, value) for place, value in enumerate(row)
            ]
            yield reached, texts, None

    def typed(place: int, value: object) -> str:
        if isinstance(value, int | float) and not isinstance(value, bool):
            sheet.numeric_columns.add(place)
            return as_text(float(value))
        return as_text(value)

    sheet = Sheet(name, "xlsx", lines, lambda: reached / (cells.total_height + 1), pads_numbers=pads_numbers)
    return sheet
