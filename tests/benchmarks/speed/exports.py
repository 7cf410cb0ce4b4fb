"""Made-up exports of any length, in each format and shape that the importer reads."""

import bz2
import gzip
import json
import lzma
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count, islice
from pathlib import Path
from string import ascii_uppercase

import pyarrow
from pyarrow import parquet

Rows = Iterable[Sequence[str]]

_START = datetime(2026, 3, 2, tzinfo=UTC)
_LEGS_A_COMMAND = 4
_NODES = 500
# The cells of each shape's rows for one leg.
_SHAPES = {
    "traversals": (
        "command_id,seq,from_node,to_node,queued_at,started_at,completed_at",
        "{command},{seq},{here},{there},{queued},{started},{completed}",
    ),
    "legs": (
        "carrier_id,from_node,to_node,started_at,completed_at",
        "{carrier},{here},{there},{started},{completed}",
    ),
    "events": (
        "command_id,from_node,to_node,event,event_at",
        "{command},{here},{there},started,{started}",
        "{command},{here},{there},completed,{completed}",
    ),
    "visits": ("command_id,node_id,arrived_at,departed_at", "{command},{here},{queued},{started}"),
    "history": (
        "command_id,origin,destination,decided_at,started_at,completed_at",
        "{command}-{seq},{here},{there},{queued},{started},{completed}",
    ),
    "readings": ("observed_at,node_id,waiting,moving", "{queued},{here},{seq},1"),
}
SHAPES = list(_SHAPES)[1:]
_OFFICE = "http://schemas.openxmlformats.org"
_WORKBOOK_PARTS = {
    "_rels/.rels": f"""<Relationships><Relationship Id="w" Target="xl/workbook.xml"
        Type="{_OFFICE}/officeDocument/2006/relationships/officeDocument"/></Relationships>""",
    "xl/workbook.xml": f"""<workbook xmlns:r="{_OFFICE}/officeDocument/2006/relationships">
        <sheets><sheet name="Moves" sheetId="1" r:id="s"/></sheets></workbook>""",
    "xl/_rels/workbook.xml.rels": f"""<Relationships><Relationship Id="s" Target="worksheets/sheet1.xml"
        Type="{_OFFICE}/officeDocument/2006/relationships/worksheet"/></Relationships>""",
}


def rows_of(shape: str, rows: int, carriers: int = 200) -> Iterator[list[str]]:
    """The header, and that many rows."""
    header, *forms = _SHAPES[shape]
    lines = (form.format_map(leg) for leg in _legs(carriers) for form in forms)
    yield header.split(",")
    yield from (line.split(",") for line in islice(lines, rows))


def _legs(carriers: int) -> Iterator[dict[str, object]]:
    for number in count():
        command, seq = divmod(number, _LEGS_A_COMMAND)
        queued, started, completed = (
            (_START + timedelta(seconds=30 * number + after)).isoformat() for after in (0, 5, 25)
        )
        yield {
            "command": f"C{command:09}",
            "carrier": f"CST{command % carriers:04}",
            "seq": seq + 1,
            "here": f"N{number % _NODES:03}",
            "there": f"N{(number + 1) % _NODES:03}",
            "queued": queued,
            "started": started,
            "completed": completed,
        }


def write_text(
    path: Path,
    rows: Rows,
    opener: Callable = open,
    marks: tuple[str, str, str] = ("", ",", ""),
    around: tuple[str, str] = ("", ""),
) -> None:
    """`marks` go before, between and after a row's cells, and `around` before and after all rows."""
    before, between, after = marks
    with opener(path, "wt") as file:
        file.write(around[0])
        file.writelines(f"{before}{between.join(row)}{after}\n" for row in rows)
        file.write(around[1])


def write_zip(path: Path, rows: Rows, rows_a_member: int = 10**9) -> None:
    rows = iter(rows)
    header = next(rows)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, own in enumerate(iter(lambda: list(islice(rows, rows_a_member)), [])):
            archive.writestr(f"{number:03}.csv", "".join(",".join(row) + "\n" for row in (header, *own)))


def write_json_lines(path: Path, rows: Rows) -> None:
    rows = iter(rows)
    header = next(rows)
    with path.open("w") as file:
        file.writelines(json.dumps(dict(zip(header, row, strict=True))) + "\n" for row in rows)


def write_parquet(path: Path, rows: Rows) -> None:
    """As one group of rows, which is the hardest to read in pieces."""
    header, *cells = rows
    parquet.write_table(pyarrow.table(list(map(list, zip(*cells, strict=True))), names=header), path)


def write_workbook(path: Path, rows: Rows) -> None:
    write_sheet(path, map(sheet_row, count(1), rows))


def sheet_row(number: int, row: Sequence[str]) -> bytes:
    cells = (
        f'<c r="{column}{number}" t="inlineStr"><is><t>{cell}</t></is></c>'
        for column, cell in zip(ascii_uppercase, row, strict=False)
    )
    return f'<row r="{number}">{"".join(cells)}</row>'.encode()


def write_sheet(path: Path, pieces: Iterable[bytes]) -> None:
    """By hand, as openpyxl would take far longer than the import."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in _WORKBOOK_PARTS.items():
            archive.writestr(name, content)
        with archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
            sheet.write(b"<worksheet><sheetData>")
            sheet.writelines(pieces)
            sheet.write(b"</sheetData></worksheet>")


TEXT_FORMATS = {
    "CSV": write_text,
    "quoted CSV": partial(write_text, marks=('"', '","', '"')),
    "gzip": partial(write_text, opener=gzip.open),
    "bzip2": partial(write_text, opener=bz2.open),
    "xz": partial(write_text, opener=partial(lzma.open, preset=1)),
    "zip": write_zip,
    "zip, a file for each 1,000 rows": partial(write_zip, rows_a_member=1000),
    "JSON Lines": write_json_lines,
    "Parquet": write_parquet,
    "HTML": partial(
        write_text, marks=("<tr><td>", "</td><td>", "</td></tr>"), around=("<table>", "</table>")
    ),
    "Excel 2003 XML": partial(
        write_text,
        marks=("<Row><Cell><Data>", "</Data></Cell><Cell><Data>", "</Data></Cell></Row>"),
        around=("<Workbook><Worksheet><Table>", "</Table></Worksheet></Workbook>"),
    ),
}
