"""The commands on the vendor's page, and the example clients, against a real server."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fabroute.jobs.moments import to_datetime
from fabroute.server.routing.records import SECOND
from fabroute.server.running import local_server, running
from fabroute.server.settings import ServerSettings
from tests.server.serving import DESTINATION, MOMENT, ORIGIN, fill, peek, select_request
from tests.tools import need

HERE = Path(__file__).parent
PAGE = (HERE.parents[1] / "docs/vendors/vendor.md").read_text()
AT = f"{to_datetime(MOMENT):%Y-%m-%dT%H:%M:%SZ}"
OWN_ROUTE = "route: the MCS's own\n"
NEW_CERTIFICATE = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=server "
    "-addext subjectAltName=IP:127.0.0.1 -keyout server.key -out server.crt"
)


def commands_under(heading):
    return re.search(rf"^## {heading}\n.*?```sh\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE)[1]


@pytest.fixture(scope="module")
def plant(new_database):
    _, engine = new_database()
    fill(engine)
    return engine


@pytest.fixture(scope="module")
def server(plant):
    with local_server(plant) as server:
        yield server


@pytest.fixture(scope="module")
def route(server):
    nodes = list(peek(server.stub, command_id="example-1").selected.path.nodes)
    assert (nodes[0], nodes[-1]) == (ORIGIN, DESTINATION)
    return nodes


@pytest.fixture
def shell(server, tmp_path):
    """Runs commands in a vendor's folder, and returns what they print."""
    for example in ("route.py", "Route.java"):
        shutil.copy(HERE / example, tmp_path)
    variables = {"ADDRESS": server.address, "ORIGIN": ORIGIN, "DESTINATION": DESTINATION, "AT": AT}
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"

    def run(script, **changes):
        environment = os.environ | variables | {"PATH": path} | changes
        return subprocess.check_output(["bash", "-euc", script], cwd=tmp_path, env=environment, text=True)

    return run


@pytest.mark.parametrize("language", ["Python", pytest.param("Java", marks=pytest.mark.system)])
def test_an_example_client(shell, plant, server, route, tmp_path, language):
    for tool in ("openssl", *(("javac", "protoc", "grpc_java_plugin") if language == "Java" else ())):
        need(tool)
    *build, call = commands_under(language).splitlines()
    # The last line alone is run again, with the variables that the build set.
    variables = shell("\n".join([commands_under("Stubs"), *build, 'echo "${JARS-}"']))
    # A busy test machine may need longer than the page allows.
    call = call.replace("--deadline-ms 5000", "--deadline-ms 60000").replace(
        "-Dat", "-DdeadlineMs=60000 -Dat"
    )

    def ask(command=call, **changes):
        return shell(command, JARS=variables.strip(), **changes)

    advised = f"route: {' > '.join(route)}\n"
    assert ask() == advised
    assert ask(ORIGIN="NOWHERE") == f"fallback: FALLBACK_REASON_NO_USABLE_CANDIDATE\n{OWN_ROUTE}"

    def with_options(python, java):
        return ask(f"{call} {python}" if language == "Python" else call.replace("-Dat", f"{java} -Dat"))

    server.stub.SelectRoute(select_request(language, MOMENT - SECOND), timeout=60)
    assert f"delivery: {language} at {ORIGIN}" in with_options("--deliveries", "-Ddeliveries=true")
    printed = with_options(f"--deliveries --cancel {language}", f"-Ddeliveries=true -Dcancel={language}")
    assert (
        printed.startswith(f"cancelled: {language}\ndelivery: ") and f"delivery: {language} " not in printed
    )

    shell(NEW_CERTIFICATE)
    pair = {"tls_certificate": tmp_path / "server.crt", "tls_key": tmp_path / "server.key"}
    server.flush()
    with running(plant, ServerSettings(listen="127.0.0.1:0", **pair)) as secure:
        over_tls = (
            f"{call} --ca server.crt"
            if language == "Python"
            else call.replace("-Dat", "-Dca=server.crt -Dat")
        )
        assert ask(over_tls, ADDRESS=secure.address) == advised
        refused = f"no answer: UNAVAILABLE\n{OWN_ROUTE}"
        assert ask(ADDRESS=secure.address) == refused
        # The server keeps the certificate that it started with, which the client now does not trust.
        shell(NEW_CERTIFICATE)
        assert ask(over_tls, ADDRESS=secure.address) == refused


@pytest.mark.system
def test_grpcurl_through_reflection(shell, route):
    need("grpcurl")
    printed = shell(commands_under("grpcurl"))
    services, brace, answer = printed.partition("{")
    assert "fabroute.v1.RoutingService" in services.split()
    assert json.loads(brace + answer)["selected"]["path"]["nodes"] == route


@pytest.mark.system
def test_the_csharp_messages_have_the_names_on_the_page(shell, tmp_path):
    need("protoc")
    shell(commands_under("Stubs") + commands_under("C#"))
    messages = (tmp_path / "Routing.cs").read_text()
    assert "namespace FabRoute.V1 {" in messages and "class Path " in messages
