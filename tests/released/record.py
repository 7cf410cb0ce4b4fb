"""Has a release run a small site, and keeps its database and answers. It runs once, on the unpacked tree:

python -m tests.released.record TREE tests/released/VERSION

It uses the released names throughout.
"""

import gzip
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from google.protobuf.json_format import MessageToDict

from fabroute.jobs.moments import to_datetime
from fabroute.jobs.simulation.export import write_run
from fabroute.jobs.simulation.layouts import small_fab
from fabroute.jobs.simulation.made_up import history
from fabroute.server.client import open_channel
from fabroute.server.routing.records import HOUR, MINUTE, SECOND
from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.storage.database import make_engine
from fabroute.storage.embedded import EmbeddedServer
from fabroute.storage.embedded_programs import program_folder
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.released.release import run_on
from tests.released.survey import metric_labels

ROUTES = (
    "ETCH-1>STK-1A>STK-2A>LITHO-1",
    "ETCH-1>STK-1A>STK-1C>STK-2C>STK-2A>LITHO-1",
    "ETCH-1>STK-1A>STK-1B>STK-2B>STK-2A>LITHO-1",
)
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


def request(kind, command_id, at, origin="ETCH-1", destination="LITHO-1", **fields):
    command = pb.Command(command_id=command_id, origin=origin, destination=destination, priority=2)
    command.deadline.FromMicroseconds(at + 5 * MINUTE)
    asked = kind(command=command, **fields)
    asked.decision_time.FromMicroseconds(at)
    return asked


def serve(engine, run, until):
    """Logs decisions of each kind. Returns calls with their answers, and the metrics."""
    calm = [at for at in range(until + MINUTE, run.end, MINUTE) if is_calm(run, at)]
    candidates = [pb.Path(nodes=route.split(">")) for route in ROUTES]
    moments = calm[0], calm[len(calm) // 2], calm[-1]
    calls = [request(pb.ScoreCandidatesRequest, "asked", at, candidates=candidates) for at in moments]
    settings = ServerSettings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0")
    with running(engine, settings) as server, open_channel(server.address) as channel:
        stub = RoutingServiceStub(channel)

        def decide(*arguments, **fields):
            stub.SelectRoute(request(pb.SelectRouteRequest, *arguments, **fields))

        for number, each in enumerate([each for each in run.commands if each.decided_at > until][:40]):
            decide(each.command_id, each.decided_at, each.origin, each.destination, shadow=number < 30)
        decide("晶圆-007", moments[0], "NOWHERE")
        # The feed never shows these, so the last answer rests on the decision log.
        without = stub.ScoreCandidates(calls[-1])
        for number in range(4):
            decide(f"live-{number}", moments[-1] - 10 * SECOND, f"ETCH-{number % 3 + 1}")
        decide("shadow-0", moments[-1] - 10 * SECOND, shadow=True)
        assert server.flush()
        answers = [stub.ScoreCandidates(call) for call in calls]
        assert answers[-1].candidates[0].total_seconds > without.candidates[0].total_seconds + 10
        pairs = [list(map(MessageToDict, pair)) for pair in zip(calls, answers, strict=True)]
        return pairs, metric_labels(server.metrics_address)


def record(folder, url):
    def command(*arguments):
        variables = {"FABROUTE_DATABASE_URL": url, "FABROUTE_MAX_TREES": "25", "FABROUTE_FOLDS": "2"}
        line = [sys.executable, "-P", "-m", "fabroute.jobs.cli.main", *arguments, "--json"]
        return json.loads(subprocess.run(line, env=os.environ | variables, stdout=subprocess.PIPE).stdout)

    run, engine = history(small_fab(), hours=6, seed=1), make_engine(url)
    until = run.start + 4 * HOUR
    command("db", "upgrade")
    write_run(engine, run)
    command("refresh")
    for moment in (until - HOUR, until):
        command("rebuild", "--until", to_datetime(moment).isoformat(), "--force")
    calls, metrics = serve(engine, run, until)
    route = f"route ETCH-1 LITHO-1 --explain --at {calls[0][0]['decisionTime']}"
    printed = {line: command(*line.split()) for line in ("status", "models", "refresh", "db upgrade", route)}
    engine.dispose()

    dump = subprocess.check_output([program_folder() / "pg_dump", "--no-owner", url], text=True)
    # Job runs and decisions name the host.
    dump = _TOO_NEW.sub("", dump).replace(f"\t{os.uname().nodename}", "\tsite")
    answers = json.dumps({"calls": calls, "metrics": metrics, "printed": printed}, indent=1)
    answers = answers.replace(f'"{os.uname().nodename}', '"site') + "\n"
    for name, content in (("site.sql.gz", dump), ("answers.json.gz", answers)):
        with (folder / name).open("xb") as file:
            file.write(gzip.compress(content.encode(), mtime=0))


if __name__ == "__main__":
    run_on(Path(sys.argv[1]))
    with tempfile.TemporaryDirectory() as scratch, EmbeddedServer(Path(scratch)) as postgres:
        record(Path(sys.argv[2]), postgres.url)
