import io
import zipfile

from openpyxl import Workbook

from tests.jobs.importer.exports import COLUMNS, ROWS, ZONE

TYPED = [COLUMNS, *([*row[:5], *(time.replace(tzinfo=None) for time in row[5:])] for row in ROWS)]


def workbook(change=lambda sheet: None, **sheets):
    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        change(sheet)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_each_sheet_with_a_table_loads(site):
    book = workbook(Cover=[["Week 21"]], Moves=[["Moves"], [], *TYPED], Ports=[["Node ID"], ["0012"]])
    summary = site.load(book, *ZONE, name="week.xlsx")
    assert site.traversals() == ROWS
    assert site.column("node_id", "node") == ["0012"]
    assert summary["warnings"] == ["Passed over the sheet 'Cover': it has no table of ours."]


def test_a_bad_cell_in_one_sheet_keeps_all_sheets_out(site):
    moves = [[], [], *([None, *row] for row in (*TYPED, ["9", "first", "A", "B"]))]
    message = site.refusal(workbook(Ports=[["node_id"], ["0012"]], Moves=moves), *ZONE)
    assert "sheet 'Moves': line 16, column seq: 'first'" in message


def test_ids_stored_as_numbers(site):
    summary = site.load(workbook(Ports=[["node_id"], [12], [3.5]]))
    assert site.column("node_id", "node") == ["12", "3.5"]
    assert "leading zeros" in summary["warnings"][0]


def test_zeros_that_are_shown_but_not_stored(site):
    def pad(sheet):
        sheet["A2"].number_format = "0000"

    assert "Save it as CSV" in site.refusal(workbook(pad, Ports=[["node_id"], [12]]))


def test_a_sheet_that_would_fill_memory(site):
    assert "spans more than" in site.refusal(
        workbook(lambda sheet: sheet.cell(10**6, 16_000, "x"), Moves=TYPED)
    )


def test_sheets_that_would_fill_memory_together(site):
    def spread(sheet):
        for each in sheet.parent:
            each.cell(10**6, 15, "x")

    assert "spans more than" in site.refusal(workbook(spread, Monday=TYPED, Tuesday=TYPED))


def test_a_damaged_workbook_and_a_plain_archive(site):
    assert "damaged" in site.refusal(workbook(Moves=TYPED)[:-200])
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("moves.csv", "node_id\n1\n")
    assert "Unpack it" in site.refusal(packed.getvalue())
