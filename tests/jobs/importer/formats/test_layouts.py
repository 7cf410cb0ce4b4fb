"""The same rows, whichever tool saved them."""

import csv
import gzip
import os
import subprocess
import sys
import threading
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabroute.jobs.importer.formats import files
from fabroute.jobs.importer.formats.body import batches
from fabroute.jobs.importer.judging.suggesting import find_header
from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.storage.embedded.programs import program_folder
from tests.jobs.importer.exports import COLUMNS, HEADER, ROWS, TIMES, ZONE, cells, padded, separated

UPPER = [name.upper() for name in COLUMNS]
SQL_SERVER = cells("%Y-%m-%d %H:%M:%S.0000000", header=UPPER)
ORACLE = cells(lambda time: f"{time:%d-%b-%y %I.%M.%S.000000 %p}".upper(), header=UPPER)
PLAIN = separated(cells())


def lines(*parts):
    return "\r\n".join(parts) + "\r\n"


def on_screen(text):
    return len(text.encode("gbk"))


def sql_plus(mark):
    head, rule, *rows = padded(ORACLE, mark, on_screen)
    pages = ["", head, rule, *rows[:7], "", head, rule, *rows[7:]]
    return lines("SQL> select * from moves;", *pages, "", "12 rows selected.", "", "SQL> spool off")


def boxed():
    head, _, *rows = (f"| {row} |" for row in padded(cells(), " | "))
    rule = "+" + "-" * (len(head) - 2) + "+"
    return lines(rule, head, rule, *rows, rule, "12 rows in set (0.01 sec)")


def excel(mark, time):
    names = [name.replace("_", " ").title() for name in COLUMNS]
    blank = [""] * 8
    return separated([["Moves, week 21", *blank[1:]], blank, *cells(time, header=names), blank, blank], mark)


EXPORTS = {
    "tabs": separated(cells(), "\t"),
    "bars": separated(cells(), "|"),
    "all quoted": separated(cells(), quoting=csv.QUOTE_ALL),
    "spaces after commas": "\n".join(", ".join(row) for row in cells()),
    "old Mac line ends": separated(cells(), lineterminator="\r"),
    "gzip": gzip.compress(PLAIN.encode()),
    "gzip of UTF-16": gzip.compress(PLAIN.encode("utf-16")),
    "reversed, with other columns": separated([["note", *row[::-1], "a, b\nc"] for row in cells()]),
    "a separator after each row": PLAIN.replace("\r\n", ",\r\n"),
    "two exports joined": "\ufeff"
    + separated(cells(rows=ROWS[:5]))
    + "\ufeff"
    + separated(cells(rows=ROWS[5:])),
    "a key given twice by a join": separated([[*row, row[0]] for row in cells()]),
    "SSMS grid": separated([[cell.ljust(30) for cell in row] for row in SQL_SERVER]).encode("utf-16"),
    "SSMS text": lines(
        *padded(SQL_SERVER), "", "(12 rows affected)", "", "Completion time: 2026-05-20T09:00:01.1+08:00"
    ).encode("utf-8-sig"),
    "SSMS in Chinese": lines(
        *padded(SQL_SERVER), "", "(12 個資料列受到影響)", "完成時間: 2026-05-20T09:00:01"
    ),
    "sqlcmd -s": lines(
        "Changed database context to 'MCS'.", *padded(SQL_SERVER, ","), "", "(12 rows affected)"
    ),
    "PowerShell": "#TYPE System.Data.DataRow\r\n"
    + separated(cells("%m/%d/%Y %I:%M:%S %p"), quoting=csv.QUOTE_ALL),
    "SQL*Plus": sql_plus(" "),
    "SQL*Plus with colsep": sql_plus(";"),
    "mysql": boxed(),
    "Excel, German": excel(";", "%d.%m.%Y %H:%M:%S").encode("utf-8-sig"),
    "Excel, French": "sep=;\r\n" + excel(";", "%d/%m/%Y %H:%M:%S"),
    "Excel, American": excel(",", "%-m/%-d/%y %-I:%M:%S %p"),
    "Excel, Unicode text": excel("\t", "%Y/%-m/%-d %-H:%M:%S").encode("utf-16"),
    "Excel, ids kept as text": separated([COLUMNS, *([f'="{row[0]}"', *row[1:]] for row in cells()[1:])]),
    "a total and a remark below": PLAIN + "Total,18,,,,,,\r\nExported by the MCS report tool\r\n\x1a",
}


@pytest.mark.parametrize("form", EXPORTS)
def test_each_form_gives_the_same_rows(site, form):
    summary = site.load(EXPORTS[form], *ZONE)
    assert site.traversals() == ROWS
    assert (summary["rows"], summary["added"]) == (12, 12)


@pytest.mark.parametrize("style", [[], ["--csv"], ["--no-align"], ["--pset=border=2"]])
def test_what_psql_prints(site, database_url, style):
    site.load(PLAIN, *ZONE)
    psql = program_folder() / "psql"
    printed = subprocess.check_output(
        [psql, "-X", *style, "-P", "null=\\N", "-c", "TABLE fabroute.edge_traversal", database_url],
        env=os.environ | {"PGCLIENTENCODING": "UTF8", "PGTZ": "Asia/Kolkata"},
    )
    before = site.everything()
    site.clear()
    assert site.load(printed)["warnings"] == []
    assert site.everything() == before


def test_a_terminal_that_cannot_show_a_name(site, database_url):
    (export := site.folder / "edges.csv").write_text("from_node,to_node,seconds\n倉庫,B,10\n", "utf-8")
    printed = subprocess.check_output(
        [sys.executable, "-m", "fabroute.jobs.cli.main", "import", export],
        env=os.environ | {"PYTHONIOENCODING": "ascii", "FABROUTE_DATABASE_URL": database_url},
    )
    assert rb"\u5009\u5eab leads to B" in printed
    assert site.rows("from_node", "edge") == [("倉庫",)]


def test_a_pipe(site):
    os.mkfifo(pipe := site.folder / "pipe")
    threading.Thread(target=pipe.write_text, args=(PLAIN, "utf-8"), daemon=True).start()
    assert site.cli("import", pipe, *ZONE).code == 0
    assert site.traversals() == ROWS


def test_a_footer_that_counts_other_rows_is_reported(site):
    summary = site.load(PLAIN + "(15 rows affected)\n", *ZONE)
    assert summary["warnings"] == ["The footer counts 15 rows, but there are 12."]


def test_text_among_the_rows_is_no_footer(site):
    message = site.refusal(f"{HEADER}1,1,A,B,,{TIMES}\nconnection was lost\n2,1,A,B,,{TIMES}\n")
    assert "line 3" in message and "'connection was lost' is not a row" in message


def test_a_quote_left_open_does_not_swallow_rows(site):
    message = site.refusal(f'{HEADER}1,1,A,B,"12 inch,{TIMES}\n2,1,A,B,x,{TIMES}\n3,1,A,B,y",{TIMES}\n')
    assert "line 2: a quote opens here" in message


def test_a_separator_inside_a_cell_does_not_shift_the_row(site):
    assert "lies past the last column" in site.refusal(f"{HEADER}1,1,A,B,lift, east,{TIMES}\n")


@pytest.mark.parametrize("lost", [3, 9, 11, 25, 70])
def test_a_copy_that_was_cut_short(site, lost):
    assert "line 13" in site.refusal(PLAIN.rstrip()[:-lost], *ZONE)


def test_the_last_time_may_lack_the_fraction_of_the_others(site):
    site.load(separated(cells("%Y-%m-%d %H:%M:%S.000")).rstrip()[:-4], *ZONE)
    assert site.traversals() == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (separated(cells()[1:]), "Add a header row"),
        (gzip.compress(PLAIN.encode())[:-20], "cut short"),
        (PLAIN.encode("utf-16")[:-3], "cut short"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "Save it as .xlsx"),
        (bytes(range(256)) * 40, "export.csv"),
        (HEADER + "x" * 3_000_000, "a line is longer than"),
        (gzip.compress((HEADER + "x" * 3_000_000).encode("utf-16"), 1), "a line is longer than"),
        (f"{HEADER}1,1,A,B,{'x' * 200_000},{TIMES}\n", "line 2: a cell is longer than"),
        (f"{HEADER}1,1,A,B,{'x' * 257},{TIMES}\n", "longer than 256"),
        (HEADER.rstrip() + ",x" * 3000 + "\n", "more than 2,000 columns"),
    ],
    ids=range(11),
)
def test_what_is_no_table_is_refused_with_its_cause(site, content, cause):
    message = site.refusal(content, *ZONE)
    assert cause in message and len(message) < 4000


CELLS = st.sampled_from(
    ["1", "2", " A1", "B2 ", "", "NULL", "搬3", '"q,1"', "7\r", "1,2", "\x0c9", "\ufeff4"]
)


@given(st.lists(st.lists(CELLS, min_size=3, max_size=3), max_size=6), st.sampled_from(["\n", "\r\n"]))
def test_plain_stretches_are_cut_as_single_lines_are(tmp_path, monkeypatch, rows, end):
    monkeypatch.setattr(files, "_BLOCK", 10)
    lines = ["Ports", "node_id,location,sub_type", "N1,a,b", "N2, c,", *map(",".join, rows), ""]
    (path := tmp_path / "nodes.csv").write_bytes(end.join(lines).encode())

    def read(sheet):
        rows, others = [], []
        for batch in batches(sheet, header):
            rows += zip(batch.lines, *map(batch.column, range(3)), strict=True)
            others += [*(row.line for row in batch.bad), *batch.footers]
        return rows, others

    with files.open_sheets(path, "utf-8", SiteMap()) as (sheet,):
        header = find_header(sheet, SiteMap())
        assert read(sheet) == read(replace(sheet, grids=lambda *_: iter([None])))
