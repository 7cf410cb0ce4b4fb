"""A small site behind a real server. The lift's way takes 60 s, and the way round 85. Times are seconds."""

from contextlib import contextmanager
from functools import cache

from fabroute.server.routing.model import FORMAT_VERSION
from fabroute.server.running import local_server
from fabroute.server.settings import ServerSettings
from fabroute.storage.models import save_model
from fabroute.v1 import routing_pb2 as pb
from tests.server.routing import lift_site
from tests.server.routing.lift_site import BUILT, HOUR, build, later, traffic
from tests.server.routing.scenes import at
from tests.sites import insert

NOW = BUILT + 12 * HOUR
EDGES = lift_site.EDGES | {("A", "R"): ("BELT-1", 42), ("R", "B"): ("BELT-2", 42)}
_TABLES = {
    "node": "nodes",
    "edge": "edges",
    "device": "devices",
    "closure": "closures",
    "transport_command": "commands",
    "edge_traversal": "traversals",
    "telemetry_event": "readings",
}


@cache
def plain_model():
    return build(traffic(edges=EDGES))


def write(engine, log):
    for table, rows in _TABLES.items():
        insert(engine, table, getattr(log, rows))


def store(engine, model):
    return save_model(engine, model.to_bytes(), format_version=FORMAT_VERSION, until=model.until)


def alive(seconds=NOW, hours=1):
    """A log in which only another part of the plant moves."""
    return later(seconds + 600, start=seconds - hours * HOUR)


@contextmanager
def serving(engine, model, log, **settings):
    store(engine, model)
    write(engine, log)
    with local_server(engine, ServerSettings(**settings)) as server:
        yield Client(server)


class Client:
    def __init__(self, server):
        self.server, self._asked_at = server, NOW

    def ask(self, seconds=NOW, origin="A", destination="B", command_id=None, about=(), **fields):
        """With a command id it is a live call, and else a dry run. `about` has more fields of the command."""
        command = pb.Command(
            command_id=command_id or "asker", origin=origin, destination=destination, **dict(about)
        )
        request = pb.SelectRouteRequest(command=command, dry_run=not command_id, **fields)
        request.decision_time.FromMicroseconds(at(seconds))
        self._asked_at = seconds
        return self.server.stub.SelectRoute(request, timeout=60)

    def picture(self, read):
        """Read the picture at the last call's time. A shadow call takes the server there, and is no load."""
        self.ask(self._asked_at, command_id="onlooker", shadow=True)
        return self.server.advisor.inspect(lambda period: read(period.state.picture(period.moment)))

    def way(self, *arguments, **fields):
        return tuple(self.ask(*arguments, **fields).selected.path.nodes)


def path(nodes):
    return pb.Path(nodes=nodes)
