"""What the release stored opens whole: its database is restored, upgraded and served from.

The release itself wrote these files, through `record.py`. Never edit or regenerate them.
"""

import gzip
import hashlib
import json
import subprocess
from pathlib import Path

import psycopg
import pytest
from google.protobuf.json_format import MessageToDict, ParseDict

from fabroute.jobs.cli.main import run
from fabroute.server.rpc.client import open_channel
from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.storage.embedded.programs import program_folder
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.released.survey import metric_labels
from tests.released.test_offered import OFFERED
from tests.sites import QUICK_ENVIRONMENT, active_id

ROOT = Path(__file__).parents[2]
FILES = Path(__file__).parent / "0.1.0"
ANSWERS = json.loads(gzip.decompress((FILES / "answers.json.gz").read_bytes()))
CHECKSUMS = {
    "migrations/versions/r0001_first_schema.py": "fca44004b682fd9772356bd3b5bcec02",
    "migrations/versions/r0001_first_schema.sql": "dcfafc43aaf51b86c521ecbd22549a20",
    "tests/released/0.1.0/answers.json.gz": "8a6c0aaed69ed19e1a4269f41110f384",
    "tests/released/0.1.0/offered.json": "6cea22c5be4254ccfbd6e85dcb703f85",
    "tests/released/0.1.0/site.sql.gz": "e8bff398f6bf0c16db074c8f37f96a80",
    "tests/server/routing/formats/1.model": "455b29bf01551cca5906852de3adc034",
    "tests/server/routing/formats/1.scene.json.gz": "bc035ee7a37b2fcab8c9b0cc7b6c295a",
}


@pytest.mark.parametrize("name", CHECKSUMS)
def test_a_released_file_is_unchanged(name):
    checksum = hashlib.sha256((ROOT / name).read_bytes()).hexdigest()
    assert checksum.startswith(CHECKSUMS[name]), "Sites hold what this file stands for. Restore it from git."


def released_rows(url):
    """Each released table's rows, in its released columns."""
    with psycopg.connect(url) as connection:
        return {
            table: sorted(connection.execute(f"SELECT ROW({', '.join(columns)})::text FROM {table}"))
            for table, columns in OFFERED["tables"].items()
        }


@pytest.fixture(scope="module")
def upgraded(databases):
    """The URL, and the rows from before the upgrade."""
    with databases.copy_of(None) as url, pytest.MonkeyPatch.context() as patch:
        restore = [program_folder() / "psql", "-Xq", "--set=ON_ERROR_STOP=1", "--output=/dev/null", url]
        subprocess.run(restore, input=gzip.decompress((FILES / "site.sql.gz").read_bytes()), check=True)
        rows = released_rows(url)
        patch.setenv("FABROUTE_DATABASE_URL", url)
        assert run(["db", "upgrade"]) == 0
        yield url, rows


@pytest.fixture
def database_url(databases, upgraded):
    with databases.copy_of(upgraded[0]) as url:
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


def test_the_upgrade_keeps_every_row_whole(upgraded):
    url, before = upgraded
    assert [table for table, rows in before.items() if not rows] == ["fabroute.pending_minute"]
    assert released_rows(url) == before


def test_the_old_model_and_decisions_give_the_old_answers_and_metrics(engine):
    settings = ServerSettings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0")
    with running(engine, settings) as server, open_channel(server.address) as channel:
        stub = RoutingServiceStub(channel)
        # The last of them counts carriers that only the old decision log knows of.
        for asked, released in ANSWERS["calls"]:
            answer = stub.ScoreCandidates(ParseDict(asked, pb.ScoreCandidatesRequest()), timeout=60)
            changed = differences(released, MessageToDict(answer))
            # That price is the serving policy's, and nothing stored decides it.
            assert not [change for change in changed if ".delayToOthersSeconds was" not in change]

        chosen = stub.SelectRoute(ParseDict(asked | {"candidates": []}, pb.SelectRouteRequest()), timeout=60)
        assert chosen.basis.model_id == "2" and chosen.selected.path.nodes[-1] == "LITHO-1"
        assert server.flush()
        metrics = metric_labels(server.metrics_address)
    assert {name: metrics.get(name) for name in ANSWERS["metrics"]} == ANSWERS["metrics"]


@pytest.mark.parametrize("line", ANSWERS["printed"])
def test_a_command_prints_its_old_json_keys(cli, line):
    assert not list(differences(ANSWERS["printed"][line], cli(*line.split(), "--json").json, values=False))


def test_old_models_are_listed_rolled_back_to_and_replaced(cli, engine, monkeypatch):
    assert not list(differences(ANSWERS["printed"]["models"], cli("models", "--json").json))
    assert cli("models", "rollback", "--json").json["model_id"] == "1"
    for name, value in QUICK_ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    assert cli("rebuild", "--force").code == 0
    assert active_id(engine) == "3"
