import random

from fabroute.jobs.moments import to_datetime
from fabroute.jobs.rebuild.building import rebuild
from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND, Event
from tests.plants import write_run
from tests.sites import QUICK_ENVIRONMENT, active_id, count, first_hours, insert, outcomes, quick, sql


def checksums(engine):
    return [checksum for (checksum,) in sql(engine, "SELECT checksum FROM fabroute.model ORDER BY built_at")]


def test_the_same_data_gives_the_same_model_whatever_lies_far_after_it(site, site_cli):
    until = first_hours().end + 300 * DAY
    insert(site, "telemetry_event", [Event(until + 65 * DAY, "STK-1A", None, "waiting", 9)])
    by_default = site_cli("rebuild", "--json").json
    far_future = site_cli("rebuild", "--json", "--until", to_datetime(until).isoformat()).json
    assert (by_default["activated"], far_future["activated"], active_id(site)) == (True, True, "3")
    assert len(set(checksums(site))) == 1


def test_rows_unknown_at_until_do_not_change_the_model(engine):
    until = first_hours(2).end + 17 * SECOND
    whole, chance = first_hours(3), random.Random(1)
    known = whole.before(until)
    write_run(engine, known)
    rebuild(engine, quick(), until)

    def unknown_times():
        """Each is a row's own time and its recorded_at."""
        earlier = until - chance.randrange(3 * MINUTE, HOUR)
        return chance.choice([(until, None), (until, earlier), (earlier, until), (earlier, until + DAY)])

    commands, traversals = (
        whole.commands[len(known.commands) :],
        set(whole.traversals) - set(known.traversals),
    )
    events = [event for event in whole.events if event.observed_at >= until]
    for n, row in enumerate(chance.sample(known.traversals, 100)):
        own, recorded_at = unknown_times()
        traversals.add(row._replace(seq=100 + n, completed_at=own, recorded_at=recorded_at))
        traversals.add(row._replace(seq=300 + n, to_node="NEW", completed_at=None))
        twin = chance.choice(known.commands)
        commands.append(twin._replace(command_id=f"twin-{n}", decided_at=own, recorded_at=recorded_at))
        events.append(Event(own, row.from_node, None, "waiting", 50, recorded_at))
    insert(engine, "transport_command", commands)
    insert(engine, "edge_traversal", traversals)
    insert(engine, "telemetry_event", events)
    sql(engine, "UPDATE fabroute.transport_command SET ended_at = fabroute.moment(:until)", until=until)
    rebuild(engine, quick(), until)

    insert(engine, "edge_traversal", [known.traversals[-1]._replace(seq=999, completed_at=until - 1)])
    rebuild(engine, quick(), until)
    first, with_unknown_rows, with_one_known_row = checksums(engine)
    assert first == with_unknown_rows != with_one_known_row


def test_traversals_alone_are_enough_and_dirty_times_are_counted(cli, engine, monkeypatch):
    for name, value in QUICK_ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    rows = first_hours(1).traversals
    rows[:2] = [row._replace(outcome="aborted") for row in rows[:2]]
    rows[2:5] = [row._replace(queued_at=row.started_at + SECOND) for row in rows[2:5]]
    insert(engine, "edge_traversal", rows)
    finished = cli("rebuild")
    assert (finished.code, active_id(engine)) == (0, "1")
    assert " 2 were not completed" in finished.out
    assert " 3 started before they were queued" in finished.out
    assert "Fitting" in finished.err


def test_too_little_data_says_how_much_is_needed(cli, engine):
    assert "at least 100 completed traversals" in cli("rebuild").err
    insert(engine, "edge_traversal", first_hours().traversals[:42])
    finished = cli("rebuild")
    assert finished.code == 1
    assert "holds 42 from" in finished.err
    assert "before 2001-01-01" in cli("rebuild", "--until", "2001-01-01").err
    assert (count(engine, "model"), outcomes(engine, "rebuild")) == (0, ["skipped"] * 3)


def test_a_bad_time_names_the_option(cli):
    finished = cli("rebuild", "--until", "last night")
    assert finished.code == 1
    assert "--until 'last night' is not a time" in finished.err
