"""Drift, through the real service: replicas agree on it, and `status` and the metrics report it."""

import pytest

from fabroute.server.routing.records import SECOND
from fabroute.server.running import local_server
from fabroute.v1 import routing_pb2 as pb
from tests.jobs.trial.test_served import START, ask, carry
from tests.server.serving import BY_LIFT_A
from tests.sites import sql

ONE_WAY = [pb.Path(nodes=BY_LIFT_A)]
GAP = 150 * SECOND


def test_a_slower_plant_is_followed_and_reported(site, site_cli):
    assert site_cli("status", "--json").json["promises"] is None
    sql(site, "DELETE FROM fabroute.transport_command")
    with local_server(site) as server:
        for number in range(112):
            name, at = f"C{number}", START + number * GAP
            ask(server, name, at, ONE_WAY)
            if number < 2:
                cancel = pb.CancelCommandRequest(command_id=name)
                cancel.decision_time.FromMicroseconds(at + SECOND)
                server.stub.CancelCommand(cancel)
            carry(site, name, at, BY_LIFT_A, 280 + number * 7 % 40)
        assert server.flush()
        end = at + 450 * SECOND
        with local_server(site) as replica:
            one, other = (ask(each, "last", end, ONE_WAY, dry_run=True) for each in (server, replica))
    assert one.selected == other.selected and one.selected.total_seconds == pytest.approx(300, rel=0.1)

    shown = site_cli("status", "--json").json["promises"]
    assert (shown["deliveries"], shown["drifted"], shown["broken"]) == (110, True, False)
    assert shown["bias"] < 0 and shown["time_factor"] > 1.2
    said = site_cli("status").out
    assert "answers lengthen its times by" in said and "Promises are being broken" not in said

    sql(site, "UPDATE fabroute.decision SET total_p90_seconds = 290")
    assert any(
        "Promises are being broken" in each for each in site_cli("status", "--json").json["needs_attention"]
    )
