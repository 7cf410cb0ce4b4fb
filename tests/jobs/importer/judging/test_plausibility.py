"""What is suggested and stored must look like a plant."""

import pytest

from tests.jobs.importer.exports import HEADER, ZONE, timed

DAY = "2026-05-19 00:00:00"
RUN = ("--run-start", "2026-05-19T08:00:00+08:00")
TWO_TRIPS = {"T1": [("A", "B", None, 0, 90), ("B", "C", None, 90, 240)], "T2": [("A", "C", None, 3600, 3790)]}
STOPS = (
    ("T1", "A", "@0"),
    ("T1", "B", "@90"),
    ("T1", "C", "@240"),
    ("T2", "A", "@3600"),
    ("T2", "C", "@3790"),
)
WITH_A_STAY = "1,A,B,@0,@60", "2,B,S,@100,@170", "3,S,C,@200,@18200", "4,C,A,@19000,@19070"
NAMES = "--map", "JOB=command_id,SRC=from_node,DST=to_node,T1=started_at,T2=completed_at"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,tripId,stopCode,stopTimeReal", "{day},{0},{1},{2}"),
        ("Fahrt,Betriebstag,Halt,Ist", "{0},{day},{1},{2}"),
        ("Aika,Paikka,Matka,Paiva", "{2},{1},{0},{day}"),
    ],
)
def test_the_result_chooses_among_columns_that_no_name_tells_apart(site, header, row):
    site.follow(timed(header, *(row.format(*stop, day=DAY) for stop in STOPS)), *ZONE)
    assert site.legs() == TWO_TRIPS


def test_legs_that_join_tell_the_command_and_the_start_from_the_end(site):
    site.follow(
        timed("c1,c2,c3,c4,c5", "B,K,A,@60,@0", "C,K,B,@130,@70", "B,L,A,@360,@300", "C,L,B,@420,@370")
    )
    assert site.legs()["K"] == [("A", "B", None, 0, 60), ("B", "C", None, 70, 130)]


def test_nothing_is_suggested_that_gives_no_plant(site):
    message = site.refusal(timed("JOB,SRC,DST,START,END", *WITH_A_STAY))
    assert "a stay may count as travel" in message and "add:" not in message


@pytest.mark.parametrize(
    ("rows", "cause", "doubt"),
    [
        (WITH_A_STAY, "up to 300 min, where 70 s is usual", "long-moves"),
        (("1,A,B,@0,@0", "2,B,C,@60,@60"), "every move would take under a second", "times"),
        (("1,A,B,@60,@0", "2,B,C,@160,@100"), "end before they start", "times"),
        ((f"1,A,B,{DAY},@60", f"2,B,C,{DAY},@160"), "'T1' (started_at) is midnight", "times"),
        (("1,08:00:00,08:01:00,@0,@60", "2,08:01:00,08:02:00,@60,@99"), "nodes would be times", "nodes"),
        (
            ("1,310,320,@0,@60", "2,395,410,@60,@99", "3,470,480,@99,@160"),
            "no node would appear twice",
            "nodes",
        ),
        (("1,B,A,@0,@60", "1,C,B,@70,@130"), "with from_node and to_node exchanged", "routes"),
        (("1,A,D,@0,@60", "1,A,D,@70,@130", "1,A,D,@140,@200"), "most legs do not start where", "routes"),
    ],
)
def test_a_mapping_that_gives_no_plant_is_refused_until_it_is_accepted(site, rows, cause, doubt):
    export = timed("JOB,SRC,DST,T1,T2", *rows)
    message = site.refusal(export, *NAMES, *ZONE, "--skip-bad-rows")
    assert cause in message and doubt in message
    assert site.load(export, *NAMES, *ZONE, "--accept", doubt)["added"] == len(rows)


def test_our_own_names_leave_nothing_to_misread(site):
    rows = (f"{row[0]},1,{row[2:6]},,{row[6:]}" for row in WITH_A_STAY)
    summary = site.load(timed(HEADER.strip(), *rows))
    assert summary["added"] == 4 and "a stay may count as travel" in summary["warnings"][0]


def test_one_breakdown_among_many_moves_is_only_pointed_out(site):
    rows = (f"{job},A,B,@{job},@{job + (60 if job else 9000)}" for job in range(30))
    summary = site.load(timed("JOB,SRC,DST,T1,T2", *rows), *NAMES)
    assert summary["added"] == 30 and summary["warnings"][0].startswith("1 of its first 30 moves")


@pytest.mark.parametrize(
    "header", ["job_id,from_node,to_node,pickup_time,dropoff_time", "Auftrag,from_node,to_node,a,b"]
)
def test_seconds_since_a_run_began_are_no_route_master(site, header):
    export = f"{header}\nT1,A,B,0,70.5\nT2,B,C,280,351\nT3,C,A,480,552\n"
    *flags, option, gap = site.offer(export)
    assert (option, gap) == ("--run-start", "TIME")
    assert "has no time zone" in site.refusal(export, *flags, option, "2026-05-19 08:00")
    site.load(export, *flags, *RUN)
    assert site.legs()["T3"] == [("C", "A", None, 480, 552)] and site.column("from_node", "edge") == []


def test_counts_in_another_unit_or_that_pass_for_a_spreadsheets_days(site):
    export = "command_id,from_node,to_node,started_at,completed_at\n1,A,B,36000.0,39000.0\n"
    assert "--run-start" in site.refusal(export, *ZONE)
    site.load(export, *RUN, "--clock", "ms")
    assert site.legs() == {"1": [("A", "B", None, 36, 39)]}


def test_a_thousands_mark_does_not_pass_for_a_decimal_point(site):
    export = (
        "command_id,from_node,to_node,started_at,completed_at\n1,A,B,21.600,21.736\n2,A,B,21.810,21.960\n"
    )
    assert "under a second" in site.refusal(export, *RUN)


def test_clock_values_are_never_suggested_as_nodes(site):
    export = (
        "tripId,stopId,arrivalActual,departureActual\n5,11,30010,30020\n5,12,30095,30110\n5,13,30170,30180\n"
    )
    assert "stopId=node_id" in site.offer(export)
    clocks = "job,from_node,to_node,start,end\n1,A,B,08:00:00,08:01:10\n"
    assert "times of day but no date" in site.refusal(clocks)


@pytest.mark.parametrize("times", [["soon", "later", "@0"], ["soon"]])
def test_skipping_is_not_offered_where_a_whole_column_may_be_misread(site, times):
    export = timed("observed_at,node_id,kind,value", *(f"{time},A,waiting,1" for time in times))
    assert "--skip-bad-rows" not in site.refusal(export)
    assert "--skip-bad-rows" in site.refusal(export + timed("", *["@0,A,waiting,1"] * 9))


def test_skipping_does_not_keep_the_dates_that_fit_a_wrong_order(site):
    export = "observed_at,node_id,kind,value\n12/05/2026 08:00,A,waiting,1\n13/05/2026 08:00,A,waiting,1\n"
    assert "dmy fits more" in site.refusal(export, *ZONE, "--date-order", "mdy", "--skip-bad-rows")
