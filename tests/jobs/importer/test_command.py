"""What a person sees: errors, rejects, dry runs and summaries."""

import csv
import gzip
import re
from importlib.resources import files

from fabroute.jobs.importer.import_run import import_file
from fabroute.jobs.importer.options import ImportOptions
from fabroute.storage.schema import current_revision
from tests.conftest import connected
from tests.jobs.importer.exports import (
    COMMANDS,
    HEADER,
    ROWS,
    TAIPEI,
    TIMES,
    ZONE,
    cells,
    separated,
    traversals,
)


def rejects(summary, mark=","):
    with open(summary["rejects_file"], encoding="utf-8-sig", newline="") as stream:  # noqa: PTH123
        return list(csv.reader(stream, delimiter=mark))


def test_one_bad_row_keeps_the_whole_file_out(site):
    table = cells(rows=traversals(3000))
    table[2900][6] = "soon"
    assert "export.csv: line 2901, column started_at: 'soon'" in site.refusal(separated(table), *ZONE)


def test_rejects_carry_their_reasons_and_load_once_corrected(site):
    table = cells()
    table[3][1] = "first"
    summary = site.load(separated([*table, [*table[5][:3], "0099", *table[5][4:]]]), *ZONE, "--skip-bad-rows")
    assert (summary["rows"], summary["added"], summary["rejected"]) == (13, 11, 2)
    header, bad_seq, contradiction = rejects(summary)
    assert bad_seq == ["4", "column seq: 'first' is not a number", *table[3]]
    assert contradiction[0] == "14" and "contradicts '0340' on line 6" in contradiction[1]
    bad_seq[3] = "1"
    site.load(separated([header, bad_seq]), *ZONE)
    assert site.traversals() == ROWS


def test_rejects_hold_no_formula_whatever_separator_a_spreadsheet_expects(site):
    formulas = ["=1+1", "+SUM(A1)", "-2+3", "@SUM(A1)", " =1+1", "\t=1+1", "x;=1+1;", "x\t=1+1", "x\n=1+1"]
    table = [[*cells()[0], "=2+2"], [*cells()[1], ""]]
    table += [[formula, formula, *cells()[1][2:], "-5"] for formula in formulas]
    summary = site.load(separated(table), *ZONE, "--skip-bad-rows", "--rejects", site.folder / "bad")
    assert summary["rejected"] == len(formulas) and summary["rejects_file"].endswith(
        "bad/export.csv.rejects.csv"
    )
    assert [row[-1] for row in rejects(summary)[1:]] == ["-5"] * len(formulas)
    for mark in ",;\t":
        written = [cell for row in rejects(summary, mark) for cell in row if cell != "-5"]
        assert not [cell for cell in written if re.match(r"\s*[-=+@]", cell)]


def test_rejects_that_cannot_be_written_keep_the_file_out(site):
    export = f"{HEADER}1,1,A,B,,{TIMES}\n1,x,A,B,,{TIMES}\n"
    assert "--rejects" in site.refusal(export, "--skip-bad-rows", "--rejects", site.save("", "a file") / "x")


def test_skipping_every_row_is_a_failure(site):
    assert "every row is bad" in site.refusal(f"{HEADER}1,x,A,B,,{TIMES}\n", "--skip-bad-rows")


def test_a_dry_run_shows_the_reading_and_stores_nothing(site):
    site.load(separated(cells(rows=ROWS[:2])), *ZONE)
    path = site.save(("Moves\n" + separated(cells("%y%m%d%H%M%S"), ";") + "1;x;A;B;;;;\n").encode("utf-16"))
    shown = site.cli("import", path, *ZONE, "--dry-run", "--skip-bad-rows").out
    assert "edge_traversal: 13 rows, 10 to add, 2 already there, 1 rejected" in shown
    assert "utf-16, separated by semicolons, with the header on line 2" in shown
    assert "queued_at (yymmddhhmmss in Asia/Taipei): 2026-05-19T11:56:30+08:00" in shown
    assert site.traversals() == ROWS[:2] and list(site.folder.iterdir()) == [path]


def test_a_missing_schema_is_created_but_not_by_a_dry_run(site, empty_url, monkeypatch):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", empty_url)
    for options, created in ((["--dry-run"], False), ([], True)):
        assert site.load("node_id\nA\n", *options)["added"] == 1
        with connected(empty_url) as engine, engine.connect() as connection:
            assert (current_revision(connection) is not None) == created


def test_the_summary_gives_the_span_and_what_looks_wrong(site):
    export = (
        f"{HEADER}1,1,A,B,,{TIMES}\n"
        "2,1,A,B,,2026-05-19 09:00:00+08,2026-05-19 08:59:00+08,2026-05-19 09:01:00+08\n"
        "3,1,A,A,,2126-05-19 09:00:00+08,2126-05-19 09:00:00+08,2126-05-19 09:01:00+08\n"
    )
    shown = site.cli("import", site.save(export), *ZONE).out
    assert (
        "3 rows, 3 added" in shown and "From 2026-05-19T08:01:00+08:00 to 2126-05-19T09:01:00+08:00" in shown
    )
    assert re.search(r"1 row started before queued_at.*\(line 3\)", shown)
    assert "dated in the future" in shown and "from_node equal to to_node (line 4)" in shown


def test_files_in_different_zones_are_noticed(site):
    commands = COMMANDS + "0000001,2026-05-19 11:56:00,0012,0056,0012>0340>0056\n"
    site.load(separated(cells()), *ZONE)
    assert "--timezone" in site.load(commands, "--timezone", "UTC", "--dry-run")["warnings"][0]
    assert site.load(commands, *ZONE)["warnings"] == []


def test_a_folder_loads_file_by_file(site):
    site.save(gzip.compress(separated(cells()).encode()), "A.CSV.GZ")
    site.save("node_id,relay\n0012,perhaps\n", "b.csv")
    site.save("node_id\n0340\n", "c.tsv")
    site.save("x", "photo.png")
    finished = site.cli("import", site.folder, *ZONE, "--json")
    assert finished.code == 1 and "photo.png" in finished.err
    assert [summary["table"] for summary in finished.json["loaded"]] == ["edge_traversal", "node"]
    assert [failure["file"] for failure in finished.json["failed"]] == [str(site.folder / "b.csv")]
    assert site.column("node_id", "node") == ["0340"]


def test_a_missing_path_and_an_empty_folder(site):
    assert "no such file" in site.cli("import", site.folder / "gone.csv").err
    assert "no file to import" in site.cli("import", site.folder).err


def test_a_file_cannot_steer_the_terminal(site):
    finished = site.cli("import", site.save("node_id\n\x1b[2J[red]A\n", "\x1b[1m.csv"), "--dry-run")
    assert "\\x1b[2J[red]A" in finished.out and "\x1b" not in finished.out + finished.err


def test_progress_moves_through_a_long_load(site):
    steps = []
    path = site.save(separated(cells(rows=traversals(12_000))))
    import_file(site.engine, path, ImportOptions(zone=TAIPEI), lambda *step: steps.append(step))
    shares = [share for _, share in steps]
    assert shares == sorted(shares) and len(set(shares)) > 5 and steps[-1][0] == "storing"


def test_proto_prints_the_contract(cli):
    printed = cli("proto").out
    assert "service RoutingService" in printed
    assert printed == files("fabroute.v1").joinpath("routing.proto").read_text("utf-8")
