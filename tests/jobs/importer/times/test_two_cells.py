"""Dates and times of day in separate cells, and closures by the day."""

from datetime import date, datetime, timedelta

import pytest

from tests.jobs.importer.exports import TAIPEI, ZONE
from tests.jobs.importer.formats.test_workbooks import workbook

MIDNIGHT = datetime(2026, 5, 19, tzinfo=TAIPEI)


def readings(*clocks):
    return "date,observed_at,node_id,kind,value\n" + "".join(
        f"2026-05-19,{one},A,waiting,1\n" for one in clocks
    )


def seconds(site):
    return [(time - MIDNIGHT).total_seconds() for time in site.column("observed_at", "telemetry_event")]


def closed_hours(site):
    return [
        tuple((time - MIDNIGHT) / timedelta(hours=1) for time in row)
        for row in site.rows("starts_at, ends_at", "closure")
    ]


@pytest.mark.parametrize("counts", [(21600, 21736, 21960, 90000), (21600.5, 21736.25)])
def test_seconds_since_midnight_are_asked_about_and_never_skipped(site, counts):
    assert "--skip-bad-rows" not in site.refusal(readings(*counts), *ZONE, "--skip-bad-rows")
    site.follow(readings(*counts), *ZONE)
    assert seconds(site) == list(counts)


@pytest.mark.parametrize(
    ("written", "clock", "meant"),
    [(21600, "seconds", 21600), (21600, "hhmmss", 8160), (510, "minutes", 30600)],
)
def test_a_number_with_two_readings(site, written, clock, meant):
    assert f"--clock {clock} for" in site.refusal(readings(written), *ZONE)
    site.load(readings(written), *ZONE, "--clock", clock)
    assert seconds(site) == [meant]


def test_many_numbers_that_all_fit_a_clock_are_one(site):
    site.load(readings(*(80000 + 101 * step for step in range(9))), *ZONE)
    assert seconds(site) == [8 * 3600 + 61 * step for step in range(9)]


@pytest.mark.parametrize(
    ("names", "cells", "order"),
    [
        ("MO+DAY+YR+T", "5,19,26,8:09:20", "mdy"),
        ("Y+MO+D+H+MI+S", "2026,5,19,8,9,20", "ymd"),
        ("T+D+MO+Y", "08:09:20,19,May,2026", "dmy"),
        ("D+H+MI+S", "19.05.2026,8,9,20", "dmy"),
    ],
)
def test_a_time_in_many_cells(site, names, cells, order):
    export = f"{names.replace('+', ',')},node_id,kind,value\n{cells},A,waiting,1\n"
    site.load(export, *ZONE, "--map", f"{names}=observed_at", "--date-order", order)
    assert seconds(site) == [29360]


def test_a_date_in_three_cells_is_suggested(site):
    site.follow("MO,DAY,YR,TIME,node_id,kind,value\n5,19,26,8:09:20,A,waiting,1\n", *ZONE)
    assert seconds(site) == [29360]


def test_a_closure_that_ends_at_an_earlier_hour_ends_on_the_next_day(site):
    rows = "".join(f"L,2026-05-19,{hours}\n" for hours in ("08:00,08:00", "09:00,10:00", "17:00,08:00"))
    site.load("device,date,starts_at,ends_at\n" + rows, *ZONE)
    assert closed_hours(site) == [(8, 32), (9, 10), (17, 32)]


@pytest.mark.parametrize(
    ("export", "hours"),
    [
        ("device,starts_at,ends_at\nL,2026-05-19,2026-05-19\n", (0, 24)),
        ("device,starts_at,ends_at\nL,20260519,20260520\n", (0, 48)),
        ("device,starts_at,ends_at\nL,19.05.2026 08:00,20.05.2026\n", (8, 48)),
        ("device,starts_at,ends_at\nL,2026-05-19 00:00:00,2026-05-20 00:00:00\n", (0, 24)),
        (
            workbook(S=[["device", "starts_at", "ends_at"], ["L", date(2026, 5, 19), date(2026, 5, 20)]]),
            (0, 48),
        ),
    ],
    ids=range(5),
)
def test_a_closure_by_dates_includes_its_last_day(site, export, hours):
    site.load(export, *ZONE)
    assert closed_hours(site) == [hours]


def test_dates_are_no_whole_days_while_their_hours_are_left_over(site):
    export = "device,starts_at,ends_at,h1,h2\nL,2026-05-19,2026-05-19,08:00,09:00\n"
    assert "no time of day" in site.refusal(export, *ZONE)
