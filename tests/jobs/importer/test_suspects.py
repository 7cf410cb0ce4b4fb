"""Files that would be misread in silence."""

import bz2
import gzip
import lzma
from datetime import datetime

import pytest

from tests.jobs.importer.exports import EVENTS, HEADER, ROWS, TAIPEI, TIMES, ZONE, cells, separated, timed
from tests.jobs.importer.formats.test_workbooks import TYPED, workbook

PLAIN = separated(cells())


def readings(*times):
    return EVENTS + "".join(f"{time},N1,waiting,1\n" for time in times)


@pytest.mark.parametrize(
    ("one", "other"), [("0052", "52"), ("Stk-1", "STK_01"), ("12.0", "12"), ("Ａ１", "A1")]
)
def test_a_node_spelt_two_ways_across_files(site, one, other):
    site.load(f"{HEADER}1,1,{one},A1_12,,{TIMES}\n")
    (warning,) = site.load(f"{HEADER}2,1,{other},A11_2,,{TIMES}\n")["warnings"]
    assert f"two: {other!r} and the stored {one!r}. " in warning


def test_ids_spelt_two_ways_within_a_file(site):
    warnings = site.load(f"{HEADER}07,1,A,B,lift,{TIMES}\n7,2,B,C,LIFT,{TIMES}\n")["warnings"]
    assert "'LIFT' and 'lift'" in warnings[0] and "'07' and '7'" in warnings[1]


def test_placeholders_are_no_names(site):
    marks = ["-", "?", "—", "none", "UNKNOWN", "(blank)"]
    site.load(HEADER + "".join(f"K{at},1,A,B,{mark},{TIMES}\n" for at, mark in enumerate(marks)))
    assert site.column("device", "edge_traversal") == [None] * len(marks)
    assert "'-' is blank" in site.refusal(f"{HEADER}1,1,A,-,,{TIMES}\n")
    site.load(f"{HEADER.strip()},outcome\nL,1,A,B,,{TIMES},unknown\n")
    assert site.column("outcome", "edge_traversal")[-1] == "unknown"


@pytest.mark.parametrize(
    ("written", "order"),
    [("26-May-19 08:00:00", "ymd"), ("190526080000", "dmy"), ("05192026080000", "mdy")],
)
def test_the_date_order_holds_for_every_form(site, written, order):
    assert site.load(readings(written), *ZONE, "--date-order", order)["warnings"] == []
    assert site.column("observed_at", "telemetry_event") == [datetime(2026, 5, 19, 8, tzinfo=TAIPEI)]


def test_a_year_that_may_come_first_is_pointed_out(site):
    assert "--date-order ymd" in site.load(readings("24-May-11 08:00:00"), *ZONE)["warnings"][0]


@pytest.mark.parametrize("converted", ["2026-12-05 08:00:00", "46361.33333", "05-12-2026 08:00"])
def test_dates_that_a_spreadsheet_half_converted(site, converted):
    assert "day and month swapped" in site.refusal(readings(converted, "13/05/2026 08:00:00"), *ZONE)


def test_two_styles_of_date_that_agree(site):
    assert site.load(readings("2026-05-12 08:00:00", "13/05/2026 08:00:00"), *ZONE)["warnings"] == []


def test_a_month_with_no_rows_and_a_route_that_jumps(site):
    rows = "K,1,A,B,,@0,@1,@2", "K,2,C,D,,@2600000,@2600001,@2600002"
    silence, jump = site.load(timed(HEADER.strip(), *rows))["warnings"]
    assert "between 19 May 2026 and 18 June 2026" in silence and "line 3" in jump


def tagged(start, row, cell, end):
    return start + "".join(row.format("".join(map(cell.format, values))) for values in cells()) + end


DISGUISED = {
    "HTML": tagged("<html><style>td {}</style><table>", "<tr>{}</tr>", "<td><b>{}</b>&nbsp;", "</table>"),
    "Excel 2003": tagged("<?xml version='1.0'?><Table>", "<Row>{}</Row>", "<Cell><Data>{}</Data></Cell>", ""),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz in gzip": gzip.compress(lzma.compress(PLAIN.encode())),
    "lines in quotes": separated([[line] for line in PLAIN.splitlines()]),
    "a workbook with summaries": workbook(
        Pivot=[["device", "Count of seq"], ["LIFT3", 8]],
        Flows=[["from_node", "to_node", "Total"], ["0012", "0340", 6]],
        Moves=TYPED,
    ),
}


@pytest.mark.parametrize("form", DISGUISED)
def test_the_content_counts_and_not_the_extension(site, form):
    site.load(DISGUISED[form], *ZONE, name="export.xls")
    assert site.traversals() == ROWS and len(site.everything()) == len(ROWS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"node_id": "A"}]', "JSON"),
        ("<!DOCTYPE html><p>Please sign in</p>", "web page"),
        ("<table><tr><td>node_id</tr><tr><td>A", "cut short"),
    ],
)
def test_what_only_has_the_extension(site, content, cause):
    assert cause in site.refusal(content)
