"""Drift, through the real service: replicas agree on it, and `status` and the metrics report it."""

import pytest

from fabroute.server.routing.records import SECOND, Command, Event, Traversal
from fabroute.server.running import local_server
from fabroute.v1 import routing_pb2 as pb
from tests.jobs.trial.test_served import START, ask
from tests.server.serving import BY_LIFT_A
from tests.sites import insert, sql

ONE_WAY = [pb.Path(nodes=BY_LIFT_A)]
GAP = 150 * SECOND


def test_a_slower_plant_is_followed_and_reported(site, site_cli):
    assert site_cli("status", "--json").json["promises"] is None
    sql(site, "DELETE FROM fabroute.transport_command")
    usual = {}
    with local_server(site) as server:
        for number in range(112):
            name, at = f"C{number}", START + number * GAP
            promised = ask(server, name, at, ONE_WAY).selected
            if number < 2:
                cancel = pb.CancelCommandRequest(command_id=name)
                cancel.decision_time.FromMicroseconds(at + SECOND)
                server.stub.CancelCommand(cancel)
            rows, queued = [], at
            for seq, edge in enumerate(promised.edges):
                # Each move takes its usual time, after a wait that no queue explains.
                started = queued + (40 + number * 7 % 20) * SECOND
                ended = started + usual.setdefault(seq, round(edge.transfer_seconds * SECOND))
                rows.append(Traversal(name, seq, *BY_LIFT_A[seq : seq + 2], None, queued, started, ended))
                queued = ended
            insert(site, "transport_command", [Command(name, at, BY_LIFT_A[0], BY_LIFT_A[-1], BY_LIFT_A)])
            insert(site, "edge_traversal", rows)
            insert(site, "telemetry_event", [Event(at, BY_LIFT_A[1], None, "moving", 1)])
        assert server.flush()
        end = at + 450 * SECOND
        with local_server(site) as replica:
            one, other = (ask(each, "last", end, ONE_WAY, dry_run=True) for each in (server, replica))
    assert one.selected == other.selected and one.selected.total_seconds == pytest.approx(
        150 + sum(usual.values()) / SECOND, rel=0.1
    )

    shown = site_cli("status", "--json").json["promises"]
    assert (shown["deliveries"], shown["drifted"], shown["broken"]) == (110, True, False)
    assert shown["bias"] < 0 and shown["time_factor"] > 1.1
    said = site_cli("status").out
    assert "answers lengthen its times by" in said and "Promises are being broken" not in said

    sql(site, "UPDATE fabroute.decision SET total_p90_seconds = 150")
    assert any(
        "Promises are being broken" in each for each in site_cli("status", "--json").json["needs_attention"]
    )
