import pytest

from fabroute.jobs.rebuild.log_loading import bounded_start, load_log, newest_data
from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND, Command, Event, Traversal
from tests.sites import insert, quick

T = 1_767_571_200 * SECOND


def move(command_id, completed_at, recorded_at=None, seq=1):
    start = completed_at - SECOND
    return Traversal(command_id, seq, "A", "B", None, start, start, completed_at, "completed", recorded_at)


def command(command_id, decided_at, recorded_at=None):
    return Command(command_id, decided_at, "A", "B", ("A", "B"), recorded_at=recorded_at)


@pytest.fixture
def steady(engine):
    """A traversal a second, the last at T."""
    insert(engine, "edge_traversal", [move(str(n), T - n * SECOND) for n in range(3000)])
    return engine


def test_a_row_is_read_only_once_both_its_times_have_passed(engine):
    times = {"known": (T - 1, None), "on_time": (T - 1, T - 1), "at": (T, None), "late": (T - HOUR, T)}
    times["recorded_early"] = (T, T - HOUR)
    insert(engine, "edge_traversal", [move(name, *pair) for name, pair in times.items()])
    insert(engine, "transport_command", [command(name, *pair) for name, pair in times.items()])
    events = [(T - 1, None), (T, None), (T - 5 * MINUTE, T - 1), (T - 6 * MINUTE, T)]
    insert(engine, "telemetry_event", [Event(own, "A", None, "waiting", 1, late) for own, late in events])
    log = load_log(engine, T - DAY, T)
    assert [row.command_id for row in log.traversals] == ["known", "on_time"]
    assert [row.command_id for row in log.commands] == ["known", "on_time"]
    assert [bucket.minute for bucket in log.buckets] == [T - 5 * MINUTE, T - MINUTE]


def test_a_command_that_reaches_into_the_stretch_comes_whole(engine):
    insert(engine, "transport_command", [command("long", T - 9 * DAY), command("old", T - 9 * DAY)])
    moves = [move("long", T - 8 * DAY), move("long", T - HOUR, seq=2), move("old", T - 8 * DAY)]
    insert(engine, "edge_traversal", moves)
    log = load_log(engine, T - DAY, T)
    assert (log.commands, log.traversals) == ([command("long", T - 9 * DAY)], moves[:2])


def test_an_empty_database_has_no_newest_data(engine):
    assert newest_data(engine) is None


@pytest.mark.parametrize(
    ("later", "newest"),
    [
        ([], T),
        ([T + 365 * DAY], T),
        ([T + 365 * DAY, T + 730 * DAY, T + 2 * DAY], T),
        ([T + 365 * DAY + n for n in range(100)], T),
        ([T + 365 * DAY - n * SECOND for n in range(1400)], T),
        ([T + years * 365 * DAY - n for n in range(1200) for years in (1, 2, 70)], T),
        ([T - 365 * DAY - n for n in range(1400)], T),
        # The plant starts again after a pause, or after a holiday.
        ([T + 200 * DAY - n for n in range(2000)], T + 200 * DAY),
        ([T + 2 * HOUR], T + 2 * HOUR),
        ([T + 3 * DAY - n for n in range(50)], T + 3 * DAY),
    ],
)
def test_strays_do_not_move_the_newest_data(steady, later, newest):
    insert(steady, "telemetry_event", [Event(time, "A", None, "waiting", 1) for time in later])
    assert newest_data(steady) == newest + 1


def test_the_row_limit_shortens_the_period(steady):
    start = bounded_start(steady, T + 1, quick(max_loaded_traversals=1000))
    assert len(load_log(steady, start, T + 1).traversals) == 1000
