"""Excel workbooks. The reader holds a sheet in memory, so its size is checked before it is opened."""

import re
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time
from typing import IO

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from fabroute.jobs.importer.formats.sheet import Line, Sheet
from fabroute.storage.errors import FabrouteError

MAX_UNPACKED = 600 << 20
MAX_CELLS = 20_000_000
# Real sheets pack ten or twenty to one.
_MAX_PACKING = 200
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)([0-9]{1,9})["'][^<>]*(?<!/)>""")
_ZERO_PADDED = re.compile(rb'formatCode="0{2,}"')
_AS_CSV = "Save it as CSV"


def workbook_sheets(raw: IO[bytes]) -> Iterator[Sheet]:
    try:
        pads_numbers = _inspect(raw)
        raw.seek(0)
        workbook = CalamineWorkbook.from_filelike(raw)
        for entry in workbook.sheets_metadata:
            if entry.visible == SheetVisibleEnum.Visible:
                cells = workbook.get_sheet_by_name(entry.name)
                if cells.start is not None:
                    yield _sheet(cells, pads_numbers)
    except (CalamineError, zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise FabrouteError(f"the workbook is cut short or damaged ({error}). Save it again.") from None


def _inspect(raw: IO[bytes]) -> bool:
    """Refuse what would exhaust memory. Returns whether any number format adds leading zeros."""
    with zipfile.ZipFile(raw) as archive:
        parts = archive.infolist()
        if "xl/workbook.xml" not in archive.namelist():
            raise FabrouteError("it is a zip archive but no .xlsx workbook. Unpack it, or save it as .xlsx.")
        unpacked, packed = sum(part.file_size for part in parts), sum(part.compress_size for part in parts)
        if unpacked > MAX_UNPACKED or unpacked > max(20 << 20, _MAX_PACKING * packed):
            raise FabrouteError(
                f"the workbook unpacks to {unpacked >> 20:,} MB, which is too large. {_AS_CSV}."
            )
        # Sheets stay in memory until the whole file has loaded, so they share the limit.
        room = MAX_CELLS
        for part in parts:
            # Reading to the end also checks the size that the archive declares.
            with archive.open(part) as stream:
                room -= _extent(stream, room)
            if room < 0:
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


def _sheet(cells: CalamineSheet, pads_numbers: bool) -> Sheet:
    reached = 0

    def lines() -> Iterator[Line]:
        nonlocal reached
        for reached, row in enumerate(cells.iter_rows(), 1):
            texts = [
                value if isinstance(value, str) else as_text(place, value) for place, value in enumerate(row)
            ]
            yield reached, texts, None

    def as_text(place: int, value: object) -> str:
        if isinstance(value, date):
            return (value if isinstance(value, datetime) else datetime.combine(value, time())).isoformat()
        if isinstance(value, int | float) and not isinstance(value, bool):
            sheet.numeric_columns.add(place)
            # Past this, a number no longer holds every digit that was typed.
            if abs(value) >= 2**53:
                return f"{value:.14E}"
            return repr(value).removesuffix(".0")
        return str(value)

    sheet = Sheet(
        cells.name, "xlsx", lines, lambda: reached / (cells.total_height + 1), pads_numbers=pads_numbers
    )
    return sheet
