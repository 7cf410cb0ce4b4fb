import io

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
    assert summary["warnings"] == ["Skipped the sheet 'Cover': it has no table that fabroute knows."]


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


def test_a_damaged_workbook(site):
    assert "damaged" in site.refusal(workbook(Moves=TYPED)[:-200])


def test_a_sheet_that_needs_flags_keeps_the_others_out(site):
    book = workbook(Moves=TYPED, Rail=[["SRC", "DST"], ["0012", "0340"]])
    assert site.offer(book, *ZONE) == site.offer("SRC,DST\n0012,0340\n")
    site.load(book, *ZONE, "--sheet", "moves")
    assert site.traversals() == ROWS and site.column("from_node", "edge") == []
    site.follow(book, *ZONE)
    assert site.column("from_node", "edge") == ["0012"]


def test_a_table_whose_names_say_nothing_is_not_passed_over(site):
    book = workbook(Moves=TYPED, Kiskot=[["Mista", "Minne"], ["A", "B"], ["B", "C"]])
    assert "Sheet 'Kiskot': no column of fabroute's" in site.refusal(book, *ZONE)


def test_one_name_that_heads_several_lists(site):
    book = workbook(
        Vehicle=[["NAME", "TYPE"], ["V1", "OHT"]],
        Address=[["NAME", "POS_X", "POS_Y"], ["N1", 0, 0], ["N2", 5, 0]],
        Rail=[["NAME", "FROM_NODE", "TO_NODE"], ["R1", "N1", "N2"]],
    )
    site.follow(book, "--map", "NAME=node_id,POS_X=x,POS_Y=y")
    assert site.column("node_id", "node") == ["N1", "N2"] and site.column("to_node", "edge") == ["N2"]


def test_a_hidden_sheet_is_named_and_can_be_chosen(site):
    def hide(sheet):
        sheet.sheet_state = "hidden" if sheet.title == "Old" else "visible"

    book = workbook(hide, New=[["node_id"], ["A"]], Old=[["node_id"], ["B"]])
    assert "'Old': it is hidden" in site.load(book)["warnings"][0]
    assert site.load(book, "--sheet", "Old")["in_words"] == ["B is a node."]
