"""Has a release run a small site, and keeps its database and answers. It runs once, on the unpacked tree:

python -m tests.released.record TREE tests/released/VERSION

It uses the names of the newest release. An earlier release's script is in git, with that release's files.
"""

import gzip
import json
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

from google.protobuf.json_format import MessageToDict

from fabroute.jobs.moments import to_datetime
from fabroute.jobs.simulation.made_up.builder import history, with_route_master
from fabroute.jobs.simulation.made_up.export import write_run
from fabroute.jobs.simulation.made_up.plants import small_fab
from fabroute.server.routing.model import Model
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Closure, Event
from fabroute.server.rpc.client import open_channel
from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.storage.connection.database import make_engine
from fabroute.storage.embedded.programs import program_folder
from fabroute.storage.embedded.server import EmbeddedServer
from fabroute.storage.models import model_content
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.released.release import run_on
from tests.released.survey import metric_labels
from tests.released.trees import probing_rows, tree_outputs

ROUTES = (
    "ETCH-1>STK-1A>STK-2A>LITHO-1",
    "ETCH-1>STK-1A>STK-1C>STK-2C>STK-2A>LITHO-1",
    "ETCH-1>STK-1A>STK-1B>STK-2B>STK-2A>LITHO-1",
)
SMALL_STOCKER, PLACES = "STK-1C", 20
# What only the newest psql and PostgreSQL understand.
_TOO_NEW = re.compile(r"^(\\(un)?restrict |SET transaction_timeout ).*\n", re.MULTILINE)


def is_calm(run, moment):
    """No alarm in two hours, and each carrier under way has moved within a minute."""
    past = run.before(moment)
    alarms = [event.observed_at for event in past.events if event.kind == "crane_down" and event.value]
    moved = {command.command_id: command.decided_at for command in past.commands}
    moved |= {traversal.command_id: traversal.completed_at for traversal in past.traversals}
    for delivery in past.deliveries:
        del moved[delivery.command_id]
    return max(alarms, default=0) < moment - 2 * HOUR and moved and min(moved.values()) > moment - MINUTE


def with_layout(run, closed_at, full_at):
    """Lift A is closed around both moments, and the way round by a small stocker is full at the second."""
    nodes = [node._replace(capacity=PLACES) if node.node_id == SMALL_STOCKER else node for node in run.nodes]
    edges = [edge._replace(carrier_types=["FOUP"]) if edge.device == "LIFT-B" else edge for edge in run.edges]
    closures = [
        Closure(at - SECOND, at + HOUR, device="LIFT-A", reason="點檢", recorded_at=at - SECOND)
        for at in (closed_at, full_at)
    ]
    counts = [
        Event(at, SMALL_STOCKER, None, "stored", PLACES + 5 if full_at - 5 * MINUTE <= at < full_at else 3)
        for at in range(run.start, run.end, 5 * MINUTE)
    ]
    return replace(run, nodes=nodes, edges=edges, closures=closures, events=run.events + counts)


def request(kind, command_id, at, origin="ETCH-1", destination="LITHO-1", carrier_type="FOUP", **fields):
    command = pb.Command(
        command_id=command_id, origin=origin, destination=destination, priority=2, carrier_type=carrier_type
    )
    asked = kind(command=command, **fields)
    asked.decision_time.FromMicroseconds(at)
    return asked


def serve(engine, run, until, moments):
    """Logs decisions of each kind. Returns each RPC's calls with their answers, and the metrics."""
    candidates = [pb.Path(nodes=route.split(">")) for route in ROUTES]
    scored = [request(pb.ScoreCandidatesRequest, "asked", at, candidates=candidates) for at in moments]
    scored.append(
        request(pb.ScoreCandidatesRequest, "asked", moments[0], carrier_type="POD", candidates=candidates)
    )
    selected = [
        request(pb.SelectRouteRequest, "asked", at, *ends, dry_run=True)
        for at, ends in product(moments, [("ETCH-1", "LITHO-1"), ("TEST-2", "CLEAN-3")])
    ]
    settings = ServerSettings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0")
    with running(engine, settings) as server, open_channel(server.address) as channel:
        stub = RoutingServiceStub(channel)

        def decide(*arguments, **fields):
            stub.SelectRoute(request(pb.SelectRouteRequest, *arguments, **fields))

        def answered(rpc, calls):
            return [[MessageToDict(call), MessageToDict(rpc(call))] for call in calls]

        for number, each in enumerate([each for each in run.commands if each.decided_at > until][:40]):
            decide(each.command_id, each.decided_at, each.origin, each.destination, shadow=number < 30)
        decide("晶圆-007", until + MINUTE, "NOWHERE")
        assert server.flush()
        return {
            "calls": answered(stub.ScoreCandidates, scored),
            "selections": answered(stub.SelectRoute, selected),
            "metrics": metric_labels(server.metrics_address),
        }


def trees_of(tree, engine):
    """For the model of each format, and the site's own: feature rows, and what the trees make of them."""
    contents = {path.name: path.read_bytes() for path in sorted(tree.glob("tests/**/formats/*.model"))}
    with engine.connect() as connection:
        contents["site"] = model_content(connection, "2")
    found = {}
    for name, content in contents.items():
        model = Model.from_bytes(content)
        columns = probing_rows(model)
        found[name] = {"columns": columns, "outputs": tree_outputs(model, columns)}
    return found


def record(tree, folder, url):
    def command(*arguments):
        variables = {"FABROUTE_DATABASE_URL": url, "FABROUTE_MAX_TREES": "25", "FABROUTE_FOLDS": "2"}
        line = [sys.executable, "-P", "-m", "fabroute.jobs.cli.main", *arguments, "--json"]
        return json.loads(subprocess.run(line, env=os.environ | variables, stdout=subprocess.PIPE).stdout)

    def typed(moment):
        return to_datetime(moment).isoformat()

    run, engine = history(with_route_master(small_fab()), hours=10, seed=3, load=0.6), make_engine(url)
    until = run.start + 4 * HOUR
    calm = [at for at in range(until + MINUTE, run.end, MINUTE) if is_calm(run, at)]
    # In the trial, after it, with the lift closed, and with the stocker full as well.
    moments = []
    for _ in range(4):
        moments.append(next(at for at in calm if at > (moments[-1] + 70 * MINUTE if moments else until)))
    run = with_layout(run, *moments[2:])
    command("db", "upgrade")
    write_run(engine, run)
    command("refresh")
    for moment in (until - HOUR, until):
        command("rebuild", "--until", typed(moment), "--force")
    command("trial", "start", "--at", typed(until), "--block", "1h", "--seed", "1")
    command("trial", "stop", "--at", typed(moments[0] + HOUR), "--reason", "Enough")
    answers = serve(engine, run, until, moments)
    route = f"route ETCH-1 LITHO-1 --explain --at {typed(moments[1])}"
    lines = ("status", "models", "refresh", "db upgrade", "doctor", "closures --all", "trial status", route)
    answers["printed"] = {line: command(*line.split()) for line in lines}
    trees = json.dumps(trees_of(tree, engine)) + "\n"
    engine.dispose()

    dump = subprocess.check_output([program_folder() / "pg_dump", "--no-owner", url], text=True)
    # Job runs and decisions name the host.
    dump = _TOO_NEW.sub("", dump).replace(f"\t{os.uname().nodename}", "\tsite")
    answers = json.dumps(answers, indent=1).replace(f'"{os.uname().nodename}', '"site') + "\n"
    for name, content in (("site.sql.gz", dump), ("answers.json.gz", answers), ("trees.json.gz", trees)):
        with (folder / name).open("xb") as file:
            file.write(gzip.compress(content.encode(), mtime=0))


if __name__ == "__main__":
    run_on(Path(sys.argv[1]))
    with tempfile.TemporaryDirectory() as scratch, EmbeddedServer(Path(scratch)) as postgres:
        record(Path(sys.argv[1]), Path(sys.argv[2]), postgres.url)
