import pytest

from tests.jobs.importer.exports import COLUMNS, ZONE, cells, separated, traversals

NAMES = {
    "gbk": "堆垛机一号",
    "big5": "倉儲升降機",
    "cp949": "반송기",
    "shift-jis": "表ソ搬送機",
    "cp1252": "Förderer Süd",
}


def export(device, codec):
    return separated(cells(rows=traversals(device=device))).encode(codec)


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(site, codec):
    site.load(export("倉儲 Süd 반송", codec), *ZONE)
    assert site.traversals() == traversals(device="倉儲 Süd 반송")


@pytest.mark.parametrize("codec", NAMES)
def test_a_named_code_page(site, codec):
    summary = site.load(export(NAMES[codec], codec), *ZONE, "--encoding", codec.upper())
    assert site.traversals() == traversals(device=NAMES[codec])
    assert f"names such as {NAMES[codec]!r}" in summary["warnings"][0]


@pytest.mark.parametrize("codec", NAMES)
def test_an_unnamed_code_page_is_read_right_or_asked_for(site, codec):
    for name in (NAMES[codec], NAMES[codec][:2], NAMES[codec][1] + "01"):
        site.clear()
        finished = site.cli("import", site.save(export(name, codec)), *ZONE, "--skip-bad-rows")
        assert site.traversals() == ([] if finished.code else traversals(device=name))
        assert finished.code == 0 or "--encoding" in finished.err


def test_the_question_shows_each_reading(site):
    message = site.refusal(export("반송기", "cp949"), *ZONE)
    assert "line 2, column device" in message and "cp949 reads '반송기'" in message and "gbk reads" in message


def test_a_name_far_down_the_file_is_not_garbled(site):
    rows = traversals(3000, device="LIFT1")
    rows[-1] = (*rows[-1][:4], "반송기", *rows[-1][5:])
    assert "line 3001" in site.refusal(separated(cells(rows=rows)).encode("cp949"), *ZONE)


def test_doubt_in_a_column_that_is_not_loaded_does_not_matter(site):
    rows = traversals(device="LIFT1")
    table = [[*row, "반송기" if number else "remark"] for number, row in enumerate(cells(rows=rows))]
    site.load(separated(table).encode("cp949"), *ZONE)
    assert site.traversals() == rows


def test_a_mapped_name_settles_the_doubt(site):
    table = cells(rows=traversals(device="반송기"), header=["명령 번호", *COLUMNS[1:]])
    site.load(separated(table).encode("cp949"), *ZONE, "--map", "명령 번호=command_id")
    assert site.traversals() == traversals(device="반송기")


@pytest.mark.parametrize(("name", "asked"), [("倉儲01", "gbk"), ("Süd", "cp1252")])
def test_a_folders_code_page_does_not_garble_a_utf8_file(site, name, asked):
    site.load(export(name, "utf-8"), *ZONE, "--encoding", asked)
    assert site.traversals() == traversals(device=name)


def test_a_wrong_or_unknown_encoding(site):
    assert "not valid utf-8" in site.refusal(export("반송기", "cp949"), *ZONE, "--encoding", "utf-8")
    assert "is not known" in site.refusal(export("x", "ascii"), "--encoding", "hex")
