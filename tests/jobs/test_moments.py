import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fabroute.jobs.cli.time_options import parse_time
from fabroute.jobs.moments import show_duration, show_time, to_micros, zone_warning
from fabroute.storage.errors import FabrouteError

HALF_PAST = to_micros(datetime.fromisoformat("2026-05-19T08:30:00+08:00"))


@pytest.fixture
def site_in(monkeypatch):
    return lambda zone: monkeypatch.setenv("FABROUTE_TIMEZONE", zone)


@pytest.mark.parametrize(
    "typed",
    [
        "2026-05-19 08.30",
        " 2026/5/19 上午 8:30 ",
        "19.05.2026 08:30:00",
        "19-MAY-26 08.30.00 AM",
        "260519083000",
        "202605190830",
        "20260519T0830",
        "1779150600",
        "2026-05-19T00:30Z",
        "2026-05-19 00:30:00 UTC",
        "2026-05-19 08:30 CST",
    ],
)
def test_a_time_is_typed_as_an_export_would_write_it(site_in, typed):
    site_in("Asia/Taipei")
    assert parse_time(typed, "--at") == HALF_PAST


def test_times_are_shown_in_the_sites_zone_and_read_back(site_in):
    assert show_time(HALF_PAST) == "2026-05-19 00:30:00 UTC"
    assert parse_time("2026-05-19 00:30", "--at") == HALF_PAST
    site_in("America/St_Johns")
    assert show_time(HALF_PAST) == "2026-05-18 22:00:00 -02:30"
    assert parse_time(show_time(HALF_PAST), "--at") == HALF_PAST


@pytest.mark.parametrize(
    ("typed", "seconds"), [("now", 0), ("2h ago", -7200), ("1 day 30 min ago", -88_200), ("in 10m", 600)]
)
def test_a_time_from_now(typed, seconds):
    before = time.time()
    assert before - 1 <= parse_time(typed, "--at") / 1e6 - seconds <= time.time() + 1


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("03/04/2026 08:00", "'2026-03-04 08:00:00 +01:00' or '2026-04-03 08:00:00 +02:00'"),
        ("2026-10-25 02:30", "'2026-10-25 02:30:00 +02:00' or '2026-10-25 02:30:00 +01:00'"),
        ("2026-05-19 08:30 EST", "names the zone EST"),
        *(
            (typed, "is not a time")
            for typed in ("", "2 ago", "25:00", "9", "2026-02-30", "0001-01-01", "999999999w ago")
        ),
    ],
)
def test_a_time_in_doubt_is_refused(site_in, typed, cause):
    site_in("Europe/Berlin")
    with pytest.raises(FabrouteError, match="--until") as refusal:
        parse_time(typed, "--until")
    assert cause in str(refusal.value)


def test_zone_names_that_mislead():
    assert "8 hours behind UTC" in zone_warning("Etc/GMT+8")
    assert "America/New_York" in zone_warning("EST")
    assert [zone_warning(name) for name in ("Asia/Taipei", "UTC", "Etc/GMT+0", None)] == [None] * 4


def test_durations():
    assert list(map(show_duration, (45, 600, 43_200, 864_000))) == ["45 s", "10.0 min", "12.0 h", "10.0 d"]


@pytest.mark.parametrize(
    ("typed", "days", "clock"),
    [
        ("tomorrow 09:00", 1, "09:00"),
        ("Tomorrow at 9:30", 1, "09:30"),
        ("yesterday 10pm", -1, "22:00"),
        ("tomorrow", 1, "00:00"),
        ("03:10", 0, "03:10"),
    ],
)
def test_a_day_by_its_name_is_the_sites_day(site_in, typed, days, clock):
    site_in("Pacific/Kiritimati")
    day = datetime.now(ZoneInfo("Pacific/Kiritimati")).date() + timedelta(days)
    assert show_time(parse_time(typed, "--from")) == f"{day} {clock}:00 +14:00"


@pytest.mark.parametrize(("typed", "expected"), [("11:00", "05-19 11:00"), ("8:30", "05-20 08:30")])
def test_an_end_with_no_day_is_the_first_after_the_start(site_in, typed, expected):
    site_in("Asia/Taipei")
    assert show_time(parse_time(typed, "--until", after=HALF_PAST)) == f"2026-{expected}:00 +08:00"
