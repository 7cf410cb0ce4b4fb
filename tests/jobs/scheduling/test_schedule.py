import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fabroute.jobs.scheduling.schedule import Schedule
from fabroute.jobs.settings import Settings
from fabroute.storage.job_runs import JobRun

NIGHTLY = Schedule("0 3 * * *", "UTC")


def at(text):
    return datetime.fromisoformat(f"2026-{text}").replace(tzinfo=UTC)


def runs(*newest_first):
    return [JobRun("rebuild", "host", at(began), None, outcome, "") for began, outcome in newest_first]


@pytest.mark.parametrize(
    ("crontab", "zone", "expected"),
    [
        ("0 3 * * *", "UTC", "01-06 03:00"),
        ("0 3 * * *", "Asia/Taipei", "01-05 19:00"),
        ("*/10 * * * *", "UTC", "01-05 03:10"),
        ("0 3 * * 0", "UTC", "01-11 03:00"),
        ("0 3 * * 7", "UTC", "01-11 03:00"),
        ("0 3 * * 1-5", "UTC", "01-06 03:00"),
        ("0 3 * * SAT-sun", "UTC", "01-10 03:00"),
        ("0 3 * * */3", "UTC", "01-07 03:00"),
        ("0 3 20 * fri", "UTC", "01-09 03:00"),
    ],
)
def test_fields_mean_what_they_do_to_cron(crontab, zone, expected):
    monday = at("01-05 03:00")
    assert Schedule(crontab, zone).next_after(monday) == at(expected)


@pytest.mark.parametrize("start", ["03-27 12:00", "10-23 12:00"])
def test_one_run_a_night_across_a_change_of_clocks(start):
    schedule, moment = Schedule("30 2 * * *", "Europe/Berlin"), at(start)
    gaps = []
    for _ in range(4):
        following = schedule.next_after(moment)
        gaps.append(following - moment)
        moment = following + timedelta(seconds=3)
    assert all(timedelta(hours=22) < gap < timedelta(hours=26) for gap in gaps[1:]), gaps


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "America/New_York", "America/Santiago", "Africa/Cairo", "Australia/Lord_Howe"]
)
@pytest.mark.parametrize("crontab", ["0 0 * * *", "30 0 * * *", "15 2 * * *", "30 23 * * *"])
def test_every_day_of_a_year_has_one_run(crontab, zone):
    schedule, moment, days = Schedule(crontab, zone), at("01-01 00:00"), []
    for _ in range(365):
        moment = schedule.next_after(moment)
        days.append(moment.astimezone(ZoneInfo(zone)).toordinal())
    assert days == list(range(days[0], days[0] + 365))


@pytest.fixture
def host_zone():
    with pytest.MonkeyPatch.context() as patch:
        yield lambda zone: (patch.setenv("TZ", zone), time.tzset())
    time.tzset()


@pytest.mark.parametrize(
    ("variable", "settings", "expected"),
    [
        ("CST-8", {}, "03-28 18:30"),
        ("<+0530>-5:30", {}, "03-28 21:00"),
        ("CET-1CEST,M3.5.0,M10.5.0/3", {}, "03-29 01:00"),
        ("No/Such_Zone", {}, "03-29 02:30"),
        ("CST-8", {"timezone": "Asia/Tokyo"}, "03-28 17:30"),
        ("CST-8", {"timezone": "Asia/Tokyo", "schedule_timezone": "UTC"}, "03-29 02:30"),
    ],
)
def test_the_zone_is_the_schedules_then_the_sites_then_any_tz(host_zone, variable, settings, expected):
    host_zone(variable)
    schedule = Settings(rebuild_schedule="30 2 * * *", **settings).schedule
    assert schedule.next_after(at("03-28 12:00")) == at(expected)


@pytest.mark.parametrize(
    "crontab", ["", "nightly", "0 3 * *", "61 3 * * *", "0 3 * * 8", "0 3 * * 5-2", "0 3 30 2 *"]
)
def test_a_bad_schedule_is_refused(crontab):
    with pytest.raises(ValueError, match=r"not a schedule|never comes"):
        Schedule(crontab, "UTC")


@pytest.mark.parametrize(
    ("earlier", "due"),
    [
        ([], "01-09 12:00"),
        ([("01-09 03:00:02", "succeeded")], "01-10 03:00"),
        ([("01-09 03:00:02", "rejected")], "01-10 03:00"),
        ([("01-06 03:00:02", "succeeded")], "01-07 03:00"),
        ([("01-09 03:00", "interrupted"), ("01-08 03:00", "succeeded")], "01-09 03:00"),
        ([("01-09 03:01", "failed"), ("01-09 03:00", "failed"), ("01-08 03:00", "succeeded")], "01-09 03:02"),
        ([("01-09 04:00", "failed")] * 6 + [("01-08 03:00", "succeeded")], "01-09 10:00"),
        ([("01-09 01:00", "failed")] * 6 + [("01-07 03:00", "succeeded")], "01-09 03:00"),
        # Somebody stopped a rebuild that they had started by hand.
        ([("01-09 11:00", "interrupted"), ("01-09 03:00", "succeeded")], "01-10 03:00"),
    ],
)
def test_when_a_rebuild_is_due(earlier, due):
    assert NIGHTLY.due_at(runs(*earlier), None, at("01-09 12:00")) == at(due)


def test_a_model_counts_as_a_run_where_none_is_recorded():
    assert NIGHTLY.due_at([], at("01-09 11:00"), at("01-09 12:00")) == at("01-10 03:00")


def test_off_is_never_due():
    assert Schedule("off", None).due_at([], None, at("01-09 12:00")) is None
