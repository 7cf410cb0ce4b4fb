"""What each release stored opens whole: its database is restored, upgraded and served from.

The releases themselves wrote these files, through `record.py`. Never edit or regenerate them.
"""

import hashlib
from contextlib import ExitStack
from pathlib import Path

import psycopg
import pytest
from google.protobuf.json_format import MessageToDict, ParseDict

from fabroute.jobs.cli.main import run
from fabroute.server.routing.model import Model
from fabroute.server.rpc.client import open_channel
from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.storage.models import model_content
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.released.recorded import OFFERED, RELEASES, recorded, restore_site
from tests.released.survey import metric_labels
from tests.released.trees import tree_outputs
from tests.sites import QUICK_ENVIRONMENT, active_id

ROOT = Path(__file__).parents[2]
FIRST, LATER = RELEASES[:1], RELEASES[1:]
# From 0.2.0 on, a stored model's times may move by this share, as the picture of the plant improves.
TIMES_WITHIN = 0.1
CHECKSUMS = {
    "migrations/versions/r0001_first_schema.py": "fca44004b682fd9772356bd3b5bcec02",
    "migrations/versions/r0001_first_schema.sql": "dcfafc43aaf51b86c521ecbd22549a20",
    "migrations/versions/r0002_layout.py": "f7fb62467ad6fc84dccfe8fc92d8ace2",
    "migrations/versions/r0002_layout.sql": "0fc6734b02f376611dfd11717136730f",
    "tests/released/0.1.0/answers.json.gz": "8a6c0aaed69ed19e1a4269f41110f384",
    "tests/released/0.1.0/offered.json": "6cea22c5be4254ccfbd6e85dcb703f85",
    "tests/released/0.1.0/site.sql.gz": "e8bff398f6bf0c16db074c8f37f96a80",
    "tests/released/0.2.0/answers.json.gz": "76a36fc1d20d78ef7c6a9e24341944ae",
    "tests/released/0.2.0/offered.json": "5885af61c6151469ecf8f9cebda95e7a",
    "tests/released/0.2.0/site.sql.gz": "8255d7d34ff5054637801a3c5c55efb9",
    "tests/released/0.2.0/trees.json.gz": "4c8943d2248c9ae4eb91bea3bcf3bb7b",
    "tests/server/routing/formats/1.model": "455b29bf01551cca5906852de3adc034",
    "tests/server/routing/formats/1.scene.json.gz": "bc035ee7a37b2fcab8c9b0cc7b6c295a",
    "tests/server/routing/formats/2.model": "67a252b5d0a590324f38d16717090f94",
    "tests/server/routing/formats/2.scene.json.gz": "3ead0d7e9526eec1f775c3df2391fc85",
}


@pytest.mark.parametrize("name", CHECKSUMS)
def test_a_released_file_is_unchanged(name):
    checksum = hashlib.sha256((ROOT / name).read_bytes()).hexdigest()
    assert checksum.startswith(CHECKSUMS[name]), "Sites hold what this file stands for. Restore it from git."


def released_rows(release, url):
    """Each released table's rows, in its released columns."""
    with psycopg.connect(url) as connection:
        return {
            table: sorted(connection.execute(f"SELECT ROW({', '.join(columns)})::text FROM {table}"))
            for table, columns in OFFERED[release]["tables"].items()
        }


@pytest.fixture(scope="module")
def upgraded(databases):
    """For each release: the URL, and the rows from before the upgrade."""
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        sites = {}
        for release in RELEASES:
            url = stack.enter_context(databases.copy_of(None))
            restore_site(release, url)
            sites[release] = url, released_rows(release, url)
            patch.setenv("FABROUTE_DATABASE_URL", url)
            assert run(["db", "upgrade"]) == 0
        yield sites


@pytest.fixture
def database_url(databases, upgraded, release):
    with databases.copy_of(upgraded[release][0]) as url:
        yield url


def differences(released, present, where="", *, values=True):
    """Where the present answer lacks a part of the released one, or gives it another value."""
    if isinstance(released, dict) and isinstance(present, dict):
        for key, part in released.items():
            if key in present:
                yield from differences(part, present[key], f"{where}.{key}", values=values)
            else:
                yield f"{where}.{key} is gone"
    elif isinstance(released, list) and isinstance(present, list):
        if values and len(released) != len(present):
            yield f"{where} had {len(released)} entries, and has {len(present)}"
        for place, parts in enumerate(zip(released, present, strict=False)):
            yield from differences(*parts, f"{where}[{place}]", values=values)
    elif values or isinstance(released, dict | list):
        expected = pytest.approx(released, rel=1e-5) if isinstance(released, float) else released
        if present != expected:
            yield f"{where} was {released!r}, and is {present!r}"


@pytest.mark.parametrize("release", RELEASES)
def test_the_upgrade_keeps_every_row_whole(upgraded, release):
    url, before = upgraded[release]
    empty = {"fabroute.pending_minute", "fabroute.summed_partition"} & before.keys()
    assert {table for table, rows in before.items() if not rows} == empty
    assert released_rows(release, url) == before


@pytest.mark.parametrize("release", FIRST)
def test_the_old_model_and_decisions_give_the_old_answers_and_metrics(engine, release):
    answers = recorded(release, "answers")
    settings = ServerSettings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0")
    with running(engine, settings) as server, open_channel(server.address) as channel:
        stub = RoutingServiceStub(channel)
        # The last of them counts carriers that only the old decision log knows of.
        for asked, released in answers["calls"]:
            answer = stub.ScoreCandidates(ParseDict(asked, pb.ScoreCandidatesRequest()), timeout=60)
            changed = differences(released, MessageToDict(answer))
            # That price is the serving policy's, and nothing stored decides it.
            assert not [change for change in changed if ".delayToOthersSeconds was" not in change]

        chosen = stub.SelectRoute(ParseDict(asked | {"candidates": []}, pb.SelectRouteRequest()), timeout=60)
        assert chosen.basis.model_id == "2" and chosen.selected.path.nodes[-1] == "LITHO-1"
        assert server.flush()
        metrics = metric_labels(server.metrics_address)
    assert {name: metrics.get(name) for name in answers["metrics"]} == answers["metrics"]


def changed_times(released, present):
    """Of a scored candidate. A short wait is judged against the whole time."""
    total = released["totalSeconds"]
    for name in ("totalSeconds", "totalP90Seconds", "transferSeconds", "queueSeconds"):
        was, now = released.get(name, 0), present.get(name, 0)
        if abs(now - was) > TIMES_WITHIN * (total if name == "queueSeconds" else was):
            yield f"{name} was {was:.1f}, and is {now:.1f}"


def changed_candidate(released, present):
    yield from differences({key: released[key] for key in ("path", "status")}, present)
    if "totalSeconds" in released:
        yield from changed_times(released, present)


@pytest.mark.parametrize("release", LATER)
def test_the_old_model_gives_the_old_routes_and_nearly_the_old_times(engine, release):
    answers, changes = recorded(release, "answers"), []
    settings = ServerSettings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0")
    with running(engine, settings) as server, open_channel(server.address) as channel:
        stub = RoutingServiceStub(channel)
        for asked, released in answers["calls"]:
            answer = MessageToDict(
                stub.ScoreCandidates(ParseDict(asked, pb.ScoreCandidatesRequest()), timeout=60)
            )
            for place, pair in enumerate(zip(released["candidates"], answer["candidates"], strict=True)):
                changes += [(asked["decisionTime"], place, change) for change in changed_candidate(*pair)]
        for asked, released in answers["selections"]:
            answer = MessageToDict(stub.SelectRoute(ParseDict(asked, pb.SelectRouteRequest()), timeout=60))
            kept = {key: released[key] for key in ("basis", "arm", "trialId") if key in released}
            found = [
                *differences(kept, answer),
                *changed_candidate(released["selected"], answer.get("selected", {})),
            ]
            changes += [(asked["decisionTime"], asked["command"]["origin"], change) for change in found]
        # Some metrics show only once a decision was logged, or fell back.
        for origin in (asked["command"]["origin"], "NOWHERE"):
            live = asked | {"dryRun": False, "command": asked["command"] | {"origin": origin}}
            stub.SelectRoute(ParseDict(live, pb.SelectRouteRequest()), timeout=60)
        assert server.flush()
        metrics = metric_labels(server.metrics_address)
    assert not changes
    assert {name: metrics.get(name) for name in answers["metrics"]} == answers["metrics"]


@pytest.mark.parametrize("release", LATER)
def test_the_old_trees_give_exactly_the_old_outputs(engine, release):
    for name, trees in recorded(release, "trees").items():
        if name == "site":
            with engine.connect() as connection:
                content = model_content(connection, "2")
        else:
            content = (ROOT / "tests/server/routing/formats" / name).read_bytes()
        assert tree_outputs(Model.from_bytes(content), trees["columns"]) == trees["outputs"], name


@pytest.mark.parametrize("release", RELEASES)
def test_each_command_prints_its_old_json_keys(cli, release):
    for line, printed in recorded(release, "answers")["printed"].items():
        assert not list(differences(printed, cli(*line.split(), "--json").json, values=False)), line


@pytest.mark.parametrize("release", RELEASES)
def test_old_models_are_listed_rolled_back_to_and_replaced(cli, engine, release, monkeypatch):
    listed = recorded(release, "answers")["printed"]["models"]
    assert not list(differences(listed, cli("models", "--json").json))
    assert cli("models", "rollback", "--json").json["model_id"] == "1"
    for name, value in QUICK_ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    assert cli("rebuild", "--force").code == 0
    assert active_id(engine) == "3"
