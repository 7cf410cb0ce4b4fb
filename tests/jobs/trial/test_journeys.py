import numpy as np
import pytest

from fabroute.jobs.trial.journeys import from_rows
from fabroute.jobs.trial.switchback import journeys_of
from fabroute.server.routing.records import DAY, SECOND, Command, Traversal
from fabroute.storage.trials import journey_rows
from tests.jobs.trial.made_up import START
from tests.plants import write_run
from tests.sites import first_hours, insert, sql


def read(engine, start=START, until=START + DAY):
    with engine.connect() as connection:
        return from_rows(journey_rows(connection, start, until))


def at(seconds):
    return None if seconds is None else START + seconds * SECOND


def moves(name, nodes, *times, **changes):
    """Each of `times` is a move's queued, started and completed second."""
    return [
        Traversal(name, seq, nodes[seq], nodes[seq + 1], "CAR-1", *map(at, three))._replace(**changes)
        for seq, three in enumerate(times)
    ]


def advise(engine, name, second, path, *, devices=None, shadow=False):
    sql(
        engine,
        """INSERT INTO fabroute.decision (command_id, called_at, replica, decision_time, shadow, origin,
            destination, outcome, path, devices)
        VALUES (:name, clock_timestamp(), 'r', fabroute.moment(:at), :shadow, :origin, 'C', 'x',
            :path, :devices)""",
        name=name,
        at=at(second),
        shadow=shadow,
        origin=path[:1] or "A",
        path=list(path),
        devices=devices,
    )


def test_the_tables_and_the_twin_tell_the_same(engine):
    run = first_hours(3)
    write_run(engine, run)
    stored, simulated = read(engine, run.start, run.end), journeys_of(run)
    assert stored.unsettled.sum() == len(run.commands) - len(run.deliveries) > 0
    stored = stored.where(~stored.unsettled)
    for name in ("set_out", "seconds", "waiting"):
        assert getattr(stored, name) == pytest.approx(getattr(simulated, name), rel=0, abs=1e-6)
    assert len(set(zip(stored.trip, simulated.trip, strict=True))) == len(set(stored.trip))

    sql(engine, "DELETE FROM fabroute.transport_command")
    pieced = read(engine, run.start, run.end)
    assert pieced.unsettled.all()
    assert set(pieced.seconds.round(3)) >= set(simulated.seconds.round(3))


def test_dirty_and_unfinished_commands(engine):
    names = ["gaps", "cancelled", "aborted", "open", "no start", "elsewhere", "early"]
    commands = [Command(name, at(number), "A", "C", list("ABC")) for number, name in enumerate(names)]
    commands[1] = commands[1]._replace(ended_at=at(50))
    commands[6] = commands[6]._replace(decided_at=at(-5))
    insert(engine, "transport_command", commands)
    advise(engine, "elsewhere", 5, "AD")
    insert(
        engine,
        "edge_traversal",
        [
            *moves("gaps", "ABC", (-(10**9), 10, 20), (None, 25, 40)),
            *moves("aborted", "AC", (2, 3, 9), outcome="aborted"),
            *moves("open", "ABC", (3, 4, 9), (9, None, None)),
            *moves("no start", "AC", (4, None, 30)),
            *moves("elsewhere", "AD", (9, 7, 25)),
            *moves("early", "AC", (1, 2, 3)),
        ],
    )
    found = read(engine)
    np.testing.assert_array_equal(found.seconds, [40, np.nan, np.nan, np.nan, 26, 20])
    np.testing.assert_array_equal(found.waiting[[0, 4, 5]], [15, np.nan, 0])
    assert found.unsettled.tolist() == [False, False, True, True, False, False]


def test_advice_is_followed_when_every_move_keeps_to_the_answer_that_stood(engine):
    cases = {
        "kept": ([("ABC", {})], "ABC", 1),
        "strayed": ([("ABC", {})], "ADC", 0),
        "changed": ([("ABC", {}), ("BDC", {})], "ABDC", 1),
        "deaf": ([("ABC", {}), ("BDC", {})], "ABC", 0),
        "other car": ([("AC", {"devices": ["CAR-2"]})], "AC", 0),
        "shadow": ([("AC", {"shadow": True})], "AC", np.nan),
        "fallback": ([("", {})], "AC", np.nan),
    }
    for number, (name, (answers, route, _)) in enumerate(cases.items()):
        times = [(second, second + 1, second + 9) for second in range(100 * number, 100 * number + 30, 10)]
        for (path, options), (second, *_) in zip(answers, times, strict=False):
            advise(engine, name, second, path, **options)
        insert(engine, "edge_traversal", moves(name, route, *times[: len(route) - 1]))
    found = read(engine)
    np.testing.assert_array_equal(found.followed, [followed for *_, followed in cases.values()])
    assert found.asked.tolist() == [True] * 5 + [False, True]
    assert found.advised.tolist() == [True] * 5 + [False, False]
    assert not found.unsettled.any()
