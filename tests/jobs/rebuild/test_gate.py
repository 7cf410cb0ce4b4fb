import pytest

from fabroute.jobs.rebuild.building import rebuild
from fabroute.server.routing.records import HOUR
from tests.plants import write_run
from tests.sites import active_id, first_hours, outcomes, quick, sql

# Each of these builds a model or more.
pytestmark = pytest.mark.system

NOISE = "abs(hashtext(command_id || seq) % 1000) / 1000.0"


def damage(engine, change, hours=(0, 24)):
    start, end = (first_hours().start + int(hour * HOUR) for hour in hours)
    within = "completed_at BETWEEN fabroute.moment(:start) AND fabroute.moment(:end)"
    sql(engine, f"UPDATE fabroute.edge_traversal SET {change} WHERE {within}", start=start, end=end)


def grow(engine, hours):
    tables = "fabroute.node, fabroute.transport_command, fabroute.edge_traversal, fabroute.telemetry_event"
    sql(engine, f"TRUNCATE {tables}")
    write_run(engine, first_hours(hours))


def test_ordinary_rebuilds_activate(site):
    for hours in (6.1, 8):
        grow(site, hours)
        rebuilt = rebuild(site, quick())
        assert rebuilt.figures["active_mae"] is not None
        assert active_id(site) == rebuilt.model_id, rebuilt.verdict


def test_an_active_model_gains_nothing_from_having_learned_the_held_out_rows(site):
    again = rebuild(site, quick(gate_tolerance=0))
    assert again.figures["in_sample_mae"] < 0.98 * again.figures["held_out_mae"]
    assert again.figures["active_mae"] == pytest.approx(again.figures["in_sample_mae"], rel=0.002)
    assert again.activated


@pytest.mark.parametrize(
    ("change", "hours", "reason"),
    [
        (f"queued_at = started_at - {NOISE} * interval '5 min'", (0, 24), "look damaged"),
        (f"queued_at = started_at - {NOISE} * interval '20 min'", (0, 4.5), "for model 1"),
        ("queued_at = queued_at - interval '8 hours'", (4, 24), "look damaged"),
        ("queued_at = started_at", (0, 24), "mean queue time"),
    ],
    ids=["noise throughout", "noise in what trains", "a wrong zone in the newest rows", "no waits"],
)
def test_a_model_from_damaged_logs_is_kept_but_not_activated(site, change, hours, reason):
    damage(site, change, hours)
    rebuilt = rebuild(site, quick())
    assert (rebuilt.activated, active_id(site)) == (False, "1")
    assert reason in sql(site, "SELECT verdict FROM fabroute.model WHERE model_id = '2'")[0][0]
    assert outcomes(site, "rebuild") == ["succeeded", "rejected"]


def test_a_model_that_lost_much_of_the_plant_is_not_activated(site):
    sql(site, "DELETE FROM fabroute.edge_traversal WHERE from_node LIKE 'STK-2%' OR to_node LIKE 'STK-2%'")
    assert "lacks edges" in rebuild(site, quick()).verdict
    assert active_id(site) == "1"


def test_a_plant_that_really_slowed_gets_its_new_model(site):
    damage(site, "queued_at = queued_at - (started_at - queued_at)")
    assert rebuild(site, quick()).activated


def test_a_real_stoppage_among_the_newest_commands_refuses_nothing(site):
    grow(site, 8)
    start, end = (first_hours().start + int(hours * HOUR) for hours in (7, 7.6))
    held = "fabroute.moment(:end) - started_at"
    sql(
        site,
        f"""UPDATE fabroute.edge_traversal SET started_at = started_at + ({held}),
            completed_at = completed_at + ({held})
        WHERE device = 'LIFT-A' AND started_at BETWEEN fabroute.moment(:start) AND fabroute.moment(:end)""",
        start=start,
        end=end,
    )
    rebuilt = rebuild(site, quick())
    assert rebuilt.activated, rebuilt.verdict


def test_a_change_that_lasts_is_the_plants_however_odd(site):
    damage(site, "queued_at = started_at")
    later = {"transport_command": ["decided_at"], "telemetry_event": ["observed_at"]}
    for table, columns in (later | {"edge_traversal": ["queued_at", "started_at", "completed_at"]}).items():
        shifts = ", ".join(f"{column} = {column} + interval '4 days'" for column in columns)
        sql(site, f"UPDATE fabroute.{table} SET {shifts}")
    assert rebuild(site, quick()).activated


def test_force_overrides_and_the_objection_is_recorded(site, site_cli):
    damage(site, "queued_at = started_at")
    refused = site_cli("rebuild")
    assert "Not activated" in refused.out
    assert "models activate 2" in refused.err
    assert "--force, although" in site_cli("rebuild", "--force").out
    assert active_id(site) == "3"


def test_a_first_model_activates_with_a_warning_when_poor(site, site_cli, monkeypatch):
    sql(site, "DELETE FROM fabroute.model")
    # The older rows teach that priority goes with long waits, and in the newest it does not.
    sql(site, "UPDATE fabroute.transport_command SET priority = abs(hashtext(command_id)) % 2")
    urgent = (
        "(SELECT priority FROM fabroute.transport_command c WHERE c.command_id = edge_traversal.command_id)"
    )
    damage(site, f"queued_at = started_at - {urgent} * interval '100 s'", (0, 5))
    damage(site, "queued_at = started_at - interval '50 s'", (5, 24))
    monkeypatch.setenv("FABROUTE_LEARNING_RATE", "1")
    finished = site_cli("rebuild")
    assert (finished.code, active_id(site)) == (0, "2")
    assert "poor" in finished.err
    assert site_cli("rebuild", "--json").json["activated"]


def test_a_corrupt_active_model_is_replaced(site):
    sql(site, "UPDATE fabroute.model SET content = 'x'")
    assert rebuild(site, quick()).activated
