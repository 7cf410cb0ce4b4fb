import pytest

from tests.jobs.importer.exports import COMMANDS, EVENTS, HEADER, TIMES

AT = "2026-05-19T08:00:00Z"


def values(*written):
    return EVENTS + "".join(f'{AT},N{number:05},waiting,"{value}"\n' for number, value in enumerate(written))


def stored(site):
    return [value for _, value in site.rows("node_id, value", "telemetry_event")]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["0,5", "2", "1,250"], [0.5, 2, 1.25]),
        (["1.234,5", "1.250", "1\xa0234,5"], [1234.5, 1250, 1234.5]),
        (["1,234.5", "1,250", "1.250"], [1234.5, 1250, 1.25]),
        (["1.250", "3"], [1.25, 3]),
        (["1e-3", ".5", "-2", "True"], [0.001, 0.5, -2, 1]),
    ],
)
def test_numbers(site, written, meant):
    site.load(values(*written))
    assert stored(site) == meant


def test_the_last_row_decides_the_decimal_mark_of_the_first(site):
    site.load(values("1.250", *["1"] * 2500, "0,5"))
    assert stored(site)[0] == 1250


@pytest.mark.parametrize("written", [["1,250", "3"], ["1.250", "0,5", "2.5"]])
def test_a_mark_in_doubt_is_asked_for(site, written):
    assert "--decimal" in site.refusal(values(*written))


@pytest.mark.parametrize(("mark", "meant"), [("comma", 1.25), ("point", 1250)])
def test_the_option_settles_the_mark(site, mark, meant):
    site.load(values("1,250"), "--decimal", mark)
    assert stored(site) == [meant]


@pytest.mark.parametrize("written", ["NaN", "inf", "1e999", "1_0", "", "3 carriers", "#DIV/0!"])
def test_what_is_no_number(site, written):
    assert f"line 2, column value: {written!r}" in site.refusal(values(written))


@pytest.mark.parametrize("seq", ["1.5", "first", "9" * 20])
def test_what_is_no_seq(site, seq):
    assert f"column seq: {seq!r}" in site.refusal(f"{HEADER}1,{seq},A,B,,{TIMES}\n")


@pytest.mark.parametrize(
    "path",
    [
        "01>A-2>03",
        "01 -> A-2 -> 03",
        "01->A-2->03",
        "01, A-2, 03",
        "{01,A-2,03}",
        '{""01"",""A-2"",""03""}',
        "['01', 'A-2', '03']",
        "01→A-2→03",
    ],
)
def test_paths(site, path):
    site.load(f'{COMMANDS}1,{AT},01,03,"{path}"\n')
    assert site.column("path", "transport_command") == [["01", "A-2", "03"]]


def test_an_array_keeps_odd_names(site):
    site.load(COMMANDS + f'1,{AT},A,B,"{{A,""x, y>z"",""q\\""r"",B}}"\n')
    assert site.column("path", "transport_command") == [["A", "x, y>z", 'q"r', "B"]]


@pytest.mark.parametrize("path", ["A>>C>B", "{A,NULL,B}", "{}", "A/C/B"])
def test_what_is_no_path(site, path):
    assert "line 2, column path" in site.refusal(f'{COMMANDS}1,{AT},A,B,"{path}"\n')


def test_ids_stay_text(site):
    names = [
        "007",
        "7",
        "7.0",
        "1e3",
        "NA",
        "TRUE",
        "'); DROP TABLE node; --",
        "100%s",
        "a\\b",
        "[red]x",
        "=A1",
    ]
    site.load("node_id,relay\n" + "".join(f'"{name}",Y\n' for name in names))
    assert sorted(site.rows("node_id, relay", "node")) == sorted((name, True) for name in names)


def test_null_words_can_be_named(site):
    site.load(f"{HEADER}1,1,A,B,NA,{TIMES}\n2,1,A,B,-,{TIMES}\n", "--null", "-")
    assert site.column("device", "edge_traversal") == ["NA", None]


@pytest.mark.parametrize(
    ("name", "cause"), [("1.23457E+15", "rounded"), ("A\0B", "NUL"), ("NULL", "required")]
)
def test_a_spoiled_id(site, name, cause):
    assert cause in site.refusal(f"{HEADER}{name},1,A,B,,{TIMES}\n")
