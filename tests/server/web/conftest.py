from types import SimpleNamespace

import pytest

from fabroute.server.routing.records import MINUTE, SECOND, Closure, Traversal
from fabroute.server.rpc.client import open_channel
from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.conftest import connected
from tests.server.serving import MOMENT, insert, select_request

COMMAND, CARRIER, REASON = "<img src=x onerror=alert(1)>指令", "007 <b>&amp;", "<i>belt</i> change"


@pytest.fixture(scope="module")
def watched(databases, plant_template):
    """A server and its page at MOMENT, with SHUTTLE-2 closed and COMMAND delivered in 100 s a move."""
    settings = ServerSettings(listen="127.0.0.1:0", web_listen="127.0.0.1:0", timezone="Asia/Taipei")
    with (
        databases.copy_of(plant_template) as url,
        connected(url) as engine,
        running(engine, settings, "fabroute.jobs.trial.standing:read_standing") as server,
        open_channel(server.address) as channel,
    ):
        stub, asked_at = RoutingServiceStub(channel), MOMENT - 9 * MINUTE
        request = select_request(COMMAND, asked_at)
        request.command.carrier_id = CARRIER
        answer = stub.SelectRoute(request, timeout=120)
        for seq, score in enumerate(answer.selected.edges):
            times = (asked_at + (100 * seq + after) * SECOND for after in (0, 10, 100))
            ends = score.edge.from_node, score.edge.to_node
            insert(engine, "edge_traversal", [Traversal(COMMAND, seq, *ends, None, *times)])
        insert(
            engine,
            "closure",
            [Closure(MOMENT - MINUTE, MOMENT + 30 * MINUTE, device="SHUTTLE-2", reason=REASON)],
        )
        stub.SelectRoute(select_request("lost", destination="NOWHERE"), timeout=120)
        server.flush()
        yield SimpleNamespace(url=server.web_url, engine=engine, stub=stub, answer=answer, server=server)
