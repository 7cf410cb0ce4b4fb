"""Zip archives, JSON Lines and Parquet, and files that are no table."""

import gzip
import io
import json
import random
import sys
import zipfile

import pyarrow
import pytest
from pyarrow import parquet

from fabroute.jobs.importer.formats.archive import MAX_MEMBERS
from tests.jobs.importer.exports import COLUMNS, ROWS, ZONE, cells, separated
from tests.jobs.importer.formats.test_workbooks import TYPED, workbook

PLAIN = separated(cells())
OBJECTS = [dict(zip(COLUMNS, row, strict=True)) for row in ROWS]


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def json_lines(objects):
    return "".join(json.dumps(one, default=str) + "\n" for one in objects)


def as_parquet(objects, **options):
    parquet.write_table(pyarrow.Table.from_pylist(objects), saved := io.BytesIO(), **options)
    return saved.getvalue()


FORMS = {
    "zip": zipped(
        {"a/1.csv": separated(cells(rows=ROWS[:7])), "a/2.csv": separated(cells(rows=ROWS[5:]), ";")}
    ),
    "zip of gzip": zipped({"moves.csv.gz": gzip.compress(PLAIN.encode("utf-16"))}),
    "zip of a workbook": zipped({"moves.xlsx": workbook(Moves=TYPED)}),
    "zip of Parquet": zipped({"moves.parquet": as_parquet(OBJECTS)}),
    "zip from a Mac": zipped(
        {"m.csv": PLAIN, "__MACOSX/._m.csv": b"\0\5\26\7", "README.txt": "Moves", "a.pdf": "%PDF"}
    ),
    "JSON Lines": json_lines(OBJECTS),
    "JSON Lines, packed": gzip.compress(json_lines(OBJECTS).replace("\n", "\r\n\r\n").encode("utf-8-sig")),
    "Parquet": as_parquet(OBJECTS, row_group_size=5),
    "Parquet from Spark": as_parquet(OBJECTS, use_deprecated_int96_timestamps=True, compression="zstd"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_rows(site, form):
    site.load(FORMS[form], *ZONE)
    assert site.traversals() == ROWS


def test_a_folder_takes_them_too(site):
    for name, form in {"a.zip": "zip", "b.jsonl": "JSON Lines", "c.parquet": "Parquet"}.items():
        site.save(FORMS[form], name)
    assert len(site.cli("import", site.folder, *ZONE, "--json").json["loaded"]) == 4


@pytest.mark.parametrize("write", [json_lines, as_parquet])
def test_lists_nulls_and_long_numbers(site, write):
    command = {"command_id": 2**60 + 1, "decided_at": "2026-05-19T08:00Z", "origin": 1, "destination": 3}
    site.load(write([command | {"path": [1, 2, 3], "priority": None}]))
    assert site.rows("command_id, path, priority", "transport_command") == [
        (str(2**60 + 1), ["1", "2", "3"], None)
    ]


def test_keys_may_be_nested_or_first_come_late(site):
    objects = [{"port": {"id": f"N{at}"}} for at in range(700)] + [{"capacity": 4, "port": {"id": "A"}}]
    site.load(json_lines(objects), "--map", "port.id=node_id")
    assert site.rows("node_id, capacity", "node")[:2] == [("A", 4), ("N0", None)]


def test_a_broken_line_of_json_is_a_bad_row(site):
    export = json_lines(OBJECTS)[:-20]
    assert "line 12: " in site.refusal(export) and site.load(export, "--skip-bad-rows")["rejected"] == 1


def test_an_archive_loads_whole_or_not_at_all(site):
    archive = zipped({"day-19.csv": PLAIN, "nodes.csv": "node_id,relay\nA,perhaps\n"})
    assert "sheet 'nodes.csv': line 2" in site.refusal(archive, *ZONE)
    assert "Sheet 'b.csv'" in site.refusal(zipped({"a.csv": PLAIN, "b.csv": "p,q\n1,2\n"}), *ZONE)
    assert "names none of its sheets" in site.refusal(archive, "--sheet", "moves.csv")
    assert site.load(archive, *ZONE, "--sheet", "day-*")["added"] == 12


def test_an_archive_with_too_many_members(site):
    members = {f"{at}.csv": f"device_id\nD{at}\n" for at in range(MAX_MEMBERS + 1)}
    assert f"more than {MAX_MEMBERS} files" in site.refusal(zipped(members))


def encrypted(archive):
    flags = archive.index(b"PK\1\2") + 8
    return archive[:flags] + b"\1" + archive[flags + 1 :]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped({"a.csv": "node_id\n" + "A\n" * 11_000_000}), "too large"),
        (zipped({"a.zip": FORMS["zip"]}), "'a.zip' in it: it is an archive within"),
        (zipped({"a.pdf": "%PDF"}), "no name in it ends in"),
        (zipped({}), "no name in it ends in"),
        (zipped({"a.csv": PLAIN}, zipfile.ZIP_BZIP2), "unusual method"),
        (encrypted(zipped({"a.csv": PLAIN})), "needs a password"),
        (zipped({"a.csv": PLAIN}, zipfile.ZIP_STORED).replace(b"LIFT3", b"LIFT4"), "damaged"),
        (FORMS["Parquet"][:-30], "cut short"),
        (json.dumps(OBJECTS, default=str, indent=2), "one object to a line"),
        (b"DRM protected document " + random.Random(0).randbytes(8000), "may be encrypted"),
        ('08:00:00.120 RECV S6F11 W\n<L [2]\n  <U4 208>\n  <A "C1">\n>.\n', "SECS messages"),
        (
            "[2026-05-19 08:00:00] H->E S2F49 len=120\n[2026-05-19 08:00:01] E->H S2F50 len=12\n",
            "SECS messages",
        ),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_is_refused_with_its_cause(site, content, cause):
    assert cause in site.refusal(content, *ZONE)


def test_parquet_names_the_extra_that_it_needs(site, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "fabroute[parquet]" in site.refusal(FORMS["Parquet"])
