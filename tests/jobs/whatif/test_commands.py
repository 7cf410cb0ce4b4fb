"""`fabroute whatif` and `fabroute bottlenecks`."""

from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import text

from tests.jobs.evaluation.quick import run_quickly
from tests.plants import small_run, write_run


@pytest.fixture(scope="module")
def site(new_database):
    url, engine = new_database()
    write_run(engine, small_run().before(small_run().start + 4 * 3600 * 10**6))
    return url, engine


@pytest.fixture
def ask(site, monkeypatch):
    monkeypatch.setattr("fabroute.jobs.whatif.match._MOST_REPLAYS", 1)
    monkeypatch.setattr("fabroute.jobs.whatif.enquiry.os.cpu_count", lambda: 1)
    return lambda *arguments: run_quickly(site[0], *arguments)


def row_counts(engine):
    with engine.connect() as connection:
        tables = connection.scalars(
            text("SELECT tablename FROM pg_tables WHERE schemaname = 'fabroute'")
        ).all()
        return {name: connection.scalar(text(f"SELECT count(*) FROM fabroute.{name}")) for name in tables}


@pytest.mark.parametrize("policy", ["usual", pytest.param("fabroute", marks=pytest.mark.system)])
def test_the_json_has_each_change_with_its_interval_and_nothing_is_stored(ask, site, policy):
    before = row_counts(site[1])

    finished = ask("whatif", "--servers", "LIFT-A=+1", "--policy", policy, "--hours", 4, "--json")

    assert finished.code == 0, finished.err
    for name in ("mean_seconds", "p95_seconds", "waiting_seconds"):
        change = finished.json["change"][name]
        assert change["low"] <= change["estimate"] <= change["high"]
        assert change["estimate"] == pytest.approx(
            finished.json["changed"][name] - finished.json["unchanged"][name]
        )
    assert finished.json["change"]["waiting_seconds"]["estimate"] < 0
    assert row_counts(site[1]) == before


def test_a_closure_is_typed_as_spoken_and_its_warnings_come_before_any_figure(ask):
    finished = ask(
        "whatif", "--close", "CRANE-1A", "--from", "tomorrow 09:00", "--until", "9:30", "--hours", 2
    )

    assert finished.out.startswith("Warning: ")
    assert f"closed for 30.0 min from {datetime.now(UTC).date() + timedelta(1)} 09:00" in finished.out
    assert "The trips that suffer most" in finished.out and "no route until the closure ends" in finished.out


def test_edges_come_from_a_file(ask, tmp_path):
    file = tmp_path / "edges.csv"
    file.write_text(
        "from_node,to_node,device,seconds,enabled\nETCH-1,LITHO-1,TUBE,5,\nSTK-1B,STK-2B,,,false\n"
    )

    result = ask("whatif", "--edges", file, "--hours", 4, "--json").json

    assert result["question"] == "What if 1 edge is added, and 1 edge is removed?"
    assert next(each for each in result["queues"] if each["device"] == "LIFT-B")["moves_after"] > 0
    assert 0 < result["rerouted_share"] < 0.5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("whatif", "Name a change"),
        ("whatif --servers lift-a=2", "Did you mean 'LIFT-A'?"),
        ("whatif --servers LIFT-A=-9", "--close LIFT-A"),
        ("whatif --close STK-1A", "is a place, not a device"),
        ("whatif --servers LIFT-A", "DEVICE=NUMBER"),
        ("whatif --speed LIFT-A=0", "from 0.1 to 10"),
        ("whatif --load 2 --until 11:00", "Add --close"),
        ("whatif --close LIFT-A --from 09:00", "how long"),
        ("whatif --close LIFT-A --for 8d", "1 minute to 7 days"),
        ("whatif --edges missing.csv", "missing.csv"),
        ("bottlenecks --kind lyft", "Did you mean 'LIFT'?"),
        ("bottlenecks --from 2026-01-05 --last 1d", "not both"),
        ("bottlenecks --from 2030-01-01", "The log ends at 2026-01-05"),
        ("report --from 2026-01-05 --until 2026-01-04", "is not after the start"),
    ],
)
def test_a_bad_question_is_refused_with_the_fix(ask, arguments, words):
    finished = ask(*arguments.split())

    assert (finished.code, finished.out) == (1, "") and words in finished.err


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("a,b\n1,2", "first line must name"),
        ("from_node,to_node,seconds\nSTK-1A,STK-2B,soon", "line 2: seconds"),
        ("from_node,to_node,seconds\nSTK-1A,STK-2b,5", "Did you mean 'STK-2B'?"),
        ("from_node,to_node,enabled\nSTK-1A,STK-2B,false", "no edge STK-1A > STK-2B to remove"),
    ],
)
def test_a_bad_file_of_edges_is_refused(ask, tmp_path, rows, words):
    (tmp_path / "edges.csv").write_text(rows)

    assert words in ask("whatif", "--edges", tmp_path / "edges.csv").err


def test_bottlenecks_agree_with_the_rows_of_the_period(ask, site):
    query = """
        SELECT device, sum(extract(epoch FROM started_at - queued_at))::float FROM fabroute.edge_traversal
        WHERE completed_at >= '2026-01-05 02:00Z' AND completed_at < '2026-01-05 03:00Z' GROUP BY 1
    """
    with site[1].connect() as connection:
        waited = Counter(dict(connection.execute(text(query)).all()))

    result = ask("bottlenecks", "--last", "1h", "--until", "2026-01-05 03:00", "--json").json

    assert [(each["device"], each["waiting_seconds"]) for each in result["devices"] if each["moves"]] == [
        (device, pytest.approx(seconds)) for device, seconds in waited.most_common()
    ]
    assert result["period_before"] == {
        "from": "2026-01-05T01:00:00+00:00",
        "until": "2026-01-05T02:00:00+00:00",
    }


def test_rank_orders_devices_by_what_one_more_unit_buys(ask):
    result = ask("bottlenecks", "--kind", "lift", "--rank", "--hours", 4, "--json").json
    best = result["ranked"][0]
    alone = ask("whatif", "--servers", f"{best['device']}={best['servers']}", "--hours", 4, "--json").json

    gains = [each["change"]["mean_seconds"]["estimate"] for each in result["ranked"]]
    assert sorted(each["device"] for each in result["ranked"]) == ["LIFT-A", "LIFT-B", "LIFT-C"]
    assert gains == sorted(gains) and gains[0] == pytest.approx(
        alone["change"]["mean_seconds"]["estimate"], rel=0.01
    )


def test_a_period_too_large_for_memory_is_refused(ask, monkeypatch):
    monkeypatch.setattr("fabroute.jobs.report.period.MOST_TRAVERSALS", 1000)

    assert "Start it at 2026-01-05" in ask("bottlenecks", "--last", "4h").err
