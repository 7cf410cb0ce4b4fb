from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.jobs.importer.times.clocks import read_clock
from fabroute.jobs.importer.times.dates import DateOrder, parse_shape
from fabroute.jobs.importer.times.digits import group_alike
from fabroute.jobs.moments import to_datetime
from tests.jobs.importer.exports import EVENTS, HEADER, ROWS, TAIPEI, ZONE, cells, separated, traversals

BERLIN = ZoneInfo("Europe/Berlin")
EXCEL_ZERO = datetime(1899, 12, 30, tzinfo=TAIPEI)


def halves(form, morning, afternoon):
    return lambda time: time.strftime(form).replace("AM", morning).replace("PM", afternoon)


LOCAL = {
    "ISO": "%Y-%m-%dT%H:%M:%S",
    "ISO, packed": "%Y%m%dT%H%M%S",
    "DB2": "%Y-%m-%d-%H.%M.%S.%f",
    "SQL Server style 109": "%b %e %Y %l:%M:%S:000%p",
    "ctime": "%a %b %e %H:%M:%S %Y",
    "the site's abbreviation": "%Y-%m-%d %H:%M:%S CST",
    "Taiwanese": halves("%Y/%-m/%-d %p %I:%M:%S", "上午", "下午"),
    "Korean": halves("%Y. %-m. %-d. %p %-I:%M:%S", "오전", "오후"),
    "Japanese": "%Y年%-m月%-d日 %H時%M分%S秒",
    "12 digits": "%y%m%d%H%M%S",
    "14 digits": "%Y%m%d%H%M%S",
    "16 digits": "%Y%m%d%H%M%S00",
    "17 digits": "%Y%m%d%H%M%S000",
    "19 digits": "%Y%m%d%H%M%S00000",
    "19 characters": "%Y%m%d%H%M%S.0000",
    "day numbers": lambda time: f"{(time - EXCEL_ZERO) / timedelta(days=1):.8f}",
}
ABSOLUTE = {
    "ISO": datetime.isoformat,
    "Z": lambda time: f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%S}Z",
    "west": lambda time: str(time.astimezone(timezone(-timedelta(hours=3.5)))),
    "PostgreSQL": "%Y-%m-%d %H:%M:%S+08",
    "datetimeoffset": "%Y-%m-%d %H:%M:%S.0000000 +08:00",
    "Oracle": "%d-%b-%Y %H.%M.%S,000000000 ASIA/TAIPEI",
    "epoch seconds": lambda time: f"{time.timestamp():.0f}",
    "epoch seconds with a fraction": lambda time: f"{time.timestamp():.3f}",
    "epoch milliseconds": lambda time: f"{time.timestamp():.0f}000",
    "epoch nanoseconds": lambda time: f"{time.timestamp():.0f}000000000",
}


def events(*times):
    return EVENTS + "".join(f"{time},N1,waiting,{number}\n" for number, time in enumerate(times))


def observed(site):
    return [time for _, time in site.rows("value, observed_at", "telemetry_event")]


@pytest.mark.parametrize("form", LOCAL)
def test_a_local_form_needs_the_zone(site, form):
    export = separated(cells(LOCAL[form]))
    message = site.refusal(export)
    assert "--timezone" in message and "line 2, column queued_at" in message
    site.load(export, *ZONE)
    assert site.traversals() == ROWS


@pytest.mark.parametrize("form", ABSOLUTE)
def test_an_absolute_form_is_not_moved_by_the_zone(site, form):
    site.load(separated(cells(ABSOLUTE[form])))
    assert site.load(separated(cells(ABSOLUTE[form])), "--timezone", "America/Chicago")["unchanged"] == 12
    assert site.traversals() == ROWS


@pytest.mark.parametrize(
    ("written", "micros"),
    [
        ("2026051908000025", 250_000),
        ("20260519080000257", 257_000),
        ("2026051908000025713", 257_130),
        ("20260519080000.2571", 257_100),
        ("2026-05-19 08:00:00.2571349", 257_134),
        ("May 19 2026  8:00:00:7AM", 7000),
        ("1779148800257", 257_000),
        ("1779148800.25", 250_000),
    ],
)
def test_fractions_of_a_second(site, written, micros):
    site.load(events(written), *ZONE)
    assert observed(site) == [datetime(2026, 5, 19, 8, 0, 0, micros, TAIPEI)]


@settings(max_examples=60)
@given(
    st.lists(
        st.datetimes(datetime.fromisoformat("1971-01-01"), datetime.fromisoformat("2068-12-31")), min_size=1
    )
)
def test_reading_undoes_writing(times):
    forms = {
        "%Y-%m-%d %H:%M:%S.%f": None,
        "%-m/%-d/%y %-I:%M:%S.%f %p": DateOrder.MDY,
        "%d %B %Y %H:%M:%S,%f": None,
    }
    for form, order in forms.items():
        for alike in group_alike([time.strftime(form) for time in times]):
            read = parse_shape(alike.shape).read(alike, order).tolist()
            assert list(map(to_datetime, read)) == [
                times[index].replace(tzinfo=UTC) for index in alike.indices
            ]
    (alike,) = group_alike([f"{time:%Y%m%d%H%M%S%f}" for time in times])
    read = read_clock("yyyymmddhhmmss", alike).tolist()
    assert list(map(to_datetime, read)) == [time.replace(tzinfo=UTC) for time in times]


@pytest.mark.parametrize(
    "written",
    [
        "2026-02-29 08:00:00",
        "2026-13-01 08:00:00",
        "2026-05-19 24:10:00",
        "2026-05-19 08:60:00",
        "2026-05-19 13:00:00 AM",
        "2026-05-19 08:00:00+25:00",
        "2926-05-19 08:00:00",
        "2026-05-19 08:00:00 EST",
        "08:00:00",
        "00:41.0",
        "2.02605E+13",
        "20260519080000",
        "soon",
    ],
)
def test_an_impossible_time_is_named(site, written):
    message = site.refusal(events("2026-05-19 07:00:00", "2026-05-19 07:01:00", written), *ZONE)
    assert f"export.csv: line 4, column observed_at: {written!r}" in message


def test_one_damaged_clock_does_not_change_the_columns_form(site):
    message = site.refusal(events("200105190800", "200105190801", "200105250802"), *ZONE)
    assert "line 4" in message and "yymmddhhmmss" in message


def test_a_ten_digit_clock_is_not_taken_for_epoch_seconds(site):
    assert "'2505190800'" in site.refusal(events("2505190800", "2505190801"), *ZONE)


def test_dates_alone_are_refused(site):
    assert "no time of day" in site.refusal(events("2026-05-19", "2026-05-20"), *ZONE)


def test_day_and_month_in_doubt(site):
    export = events("03/04/2026 08:00:00", "04/04/2026 08:00:00")
    message = site.refusal(export, *ZONE, "--skip-bad-rows")
    assert "ambiguous" in message and "--date-order dmy for 03 April 2026" in message
    site.load(export, *ZONE, "--date-order", "mdy")
    assert observed(site)[0] == datetime(2026, 3, 4, 8, tzinfo=TAIPEI)


def test_a_two_digit_year_in_doubt(site):
    assert "--date-order ymd for 19 May 2026" in site.refusal(events("26/05/19 08:00:00"), *ZONE)


def test_two_orders_in_one_column(site):
    assert "another order" in site.refusal(events("13/04/2026 08:00:00", "04/14/2026 08:00:00"), *ZONE)


@pytest.mark.parametrize("first_day", [5, 12])
def test_the_last_rows_decide_the_order_of_the_first(site, first_day):
    """On 5 May either order reads the same, so the first rows give no hint of a doubt."""
    rows = traversals(2400, start=datetime(2026, 5, first_day, tzinfo=TAIPEI))
    rows = [(*row[:5], *rows[0][5:]) for row in rows[:-1]] + [(*rows[-1][:5], *ROWS[0][5:])]
    rows[-2] = (*rows[-2][:5], *(time + timedelta(days=1) for time in rows[-2][5:]))
    site.load(separated(cells("%m/%d/%Y %H:%M:%S", rows)), *ZONE)
    assert site.traversals() == rows


def test_placeholders_are_blanks(site):
    blanks = [
        "NULL",
        "NA",
        "\\N",
        "",
        "1900-01-01 00:00:00.000",
        "0000-00-00 00:00:00",
        "1970-01-01 08:00:00",
    ]
    rows = "".join(f"{n},1,A,B,,{blank},{blank},2026-05-19T08:00:00Z\n" for n, blank in enumerate(blanks))
    summary = site.load(HEADER + rows)
    assert site.rows("queued_at, started_at", "edge_traversal") == [(None, None)] * 7
    assert "3 rows with a placeholder for queued_at, read as blank (first at line 6)." in summary["warnings"]


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("seconds", [600, 5])
def test_the_repeated_hour_follows_the_order_of_the_rows(site, step, seconds):
    start = datetime(2026, 10, 24, 23, 30, tzinfo=UTC)
    times = [start + timedelta(seconds=second) for second in range(0, 3 * 3600, seconds)][::step]
    export = events(*(f"{time.astimezone(BERLIN):%Y-%m-%d %H:%M:%S}" for time in times))
    summary = site.load(export, "--timezone", "Europe/Berlin")
    assert observed(site) == times
    assert f"{7200 // seconds:,} rows with observed_at in the hour repeated" in summary["warnings"][0]


def test_a_move_across_the_change_of_clock_takes_minutes(site):
    export = HEADER + "1,1,A,B,,2026-10-25 02:58:00,2026-10-25 02:59:00,2026-10-25 02:01:00\n"
    site.load(export, "--timezone", "Europe/Berlin")
    assert site.traversals()[0][5:] == tuple(
        datetime(2026, 10, 25, *clock, tzinfo=UTC) for clock in ((0, 58), (0, 59), (1, 1))
    )


def test_the_skipped_hour_is_reported(site):
    summary = site.load(events("2026-03-29 02:30:00"), "--timezone", "Europe/Berlin")
    assert observed(site) == [datetime(2026, 3, 29, 1, 30, tzinfo=UTC)]
    assert "gap skipped" in summary["warnings"][0]


def test_an_unknown_zone(site):
    assert "Asia/Taipei" in site.refusal(events("2026-05-19 08:00:00"), "--timezone", "Taiwan/Hsinchu")
