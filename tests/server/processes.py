"""Real processes for the fault tests and the benchmarks: `fabroute serve`, and a PostgreSQL to break."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import quote

import psycopg
from prometheus_client.parser import text_string_to_metric_families

from fabroute.server.rpc.client import open_channel
from fabroute.storage import schema
from fabroute.storage.embedded.cluster import PORT, USER, Cluster
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.conftest import connected

FABROUTE = (sys.executable, "-m", "fabroute.jobs.cli.main")
_START_SECONDS = 180


def environment(url: str, **settings: object) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("FABROUTE_")}
    given = {f"FABROUTE_{name.upper()}": str(value) for name, value in settings.items()}
    return inherited | given | {"FABROUTE_DATABASE_URL": url}


def scrape(address: str) -> dict[str, float]:
    """Each sample by its name and its labels' values, such as `fabroute_calls_total:OK:SelectRoute`."""
    with closing(HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        page = connection.getresponse().read().decode()
    return {
        ":".join([sample.name, *(value for _, value in sorted(sample.labels.items()))]): sample.value
        for family in text_string_to_metric_families(page)
        for sample in family.samples
    }


class ServeProcess:
    """`fabroute serve` on loopback, listening once this is made. `release` is from `release.unpacked`."""

    def __init__(
        self,
        url: str,
        *options: str,
        listen: str = "127.0.0.1:0",
        release: dict[str, str] | None = None,
        **settings: object,
    ) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log")
        command = [*FABROUTE, "serve", "--listen", listen, "--metrics-listen", "127.0.0.1:0", *options]
        with self._log.open("wb") as log:
            variables = environment(url, **settings) | (release or {})
            self.process = subprocess.Popen(command, env=variables, stderr=log)
        give_up_at = time.monotonic() + _START_SECONDS
        while not (listening := self.logged("listening")):
            if self.process.poll() is not None or time.monotonic() > give_up_at:
                self.process.kill()
                raise RuntimeError(f"The server did not start:\n{self._log.read_text()}")
            time.sleep(0.02)
        self.address, self._metrics_address = listening[0]["address"], listening[0]["metrics_address"]
        self.channel = open_channel(self.address)
        self.stub = RoutingServiceStub(self.channel)

    def logged(self, message: str | None = None) -> list[dict]:
        lines = self._log.read_text().split("\n")[:-1]
        records = (json.loads(line) for line in lines if line.startswith("{"))
        return [record for record in records if message in (None, record["message"])]

    def metrics(self) -> dict[str, float]:
        return scrape(self._metrics_address)

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()

    def close(self) -> None:
        self.stop()
        self.channel.close()
        self._folder.cleanup()


class Postgres:
    """A server of one's own, with no watchdog. `url` is an ordinary role's, and `admin_url` a superuser's."""

    def __init__(self, folder: Path) -> None:
        self.cluster = Cluster(folder)
        place = f"plant?host={quote(str(self.cluster.folder), safe='')}&port={PORT}"
        self.url = f"postgresql://site@/{place}"
        self.admin_url = f"postgresql://{USER}@/{place}&application_name=admin"

    def execute(self, *statements: str) -> None:
        with psycopg.connect(self.admin_url, dbname="postgres", autocommit=True) as connection:
            for statement in statements:
                connection.execute(statement)

    def drop_sessions(self) -> None:
        self.execute("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'site'")

    @contextmanager
    def stopped(self) -> Iterator[None]:
        self.cluster.stop()
        try:
            yield
        finally:
            self.cluster.start()

    @contextmanager
    def crashed(self) -> Iterator[None]:
        """No checkpoint is written, so it has to recover."""
        os.kill(self.cluster.pid(), signal.SIGQUIT)
        with self.stopped():
            yield

    @contextmanager
    def frozen(self) -> Iterator[None]:
        with ExitStack() as thaw:

            def freeze(pid: int) -> None:
                thaw.callback(_signal, pid, signal.SIGCONT)
                _signal(pid, signal.SIGSTOP)

            freeze(postmaster := self.cluster.pid())
            for child in _children(postmaster):
                freeze(child)
            yield

    @contextmanager
    def locked(self, table: str = "edge_traversal") -> Iterator[None]:
        with psycopg.connect(self.admin_url) as connection:
            connection.execute(f"LOCK fabroute.{table} IN ACCESS EXCLUSIVE MODE")
            yield

    @contextmanager
    def out_of_connections(self) -> Iterator[None]:
        self.execute("ALTER ROLE site CONNECTION LIMIT 0")
        self.drop_sessions()
        try:
            yield
        finally:
            self.execute("ALTER ROLE site CONNECTION LIMIT -1")


FAULTS = ("stopped", "crashed", "frozen", "locked", "out_of_connections")


@contextmanager
def own_postgres(migrated: bool = True) -> Iterator[Postgres]:
    # Not the usual temporary folder: a socket's path must be short.
    with tempfile.TemporaryDirectory(prefix="fabroute-", dir="/tmp") as folder:
        postgres = Postgres(Path(folder))
        try:
            postgres.cluster.start()
            postgres.execute("CREATE ROLE site LOGIN", "CREATE DATABASE plant OWNER site")
            if migrated:
                with connected(postgres.url) as engine:
                    schema.upgrade(engine)
            yield postgres
        finally:
            postgres.cluster.stop()
            postgres.cluster.close()


def _signal(pid: int, number: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, number)


def _children(parent: int) -> Iterator[int]:
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == parent:
                yield int(stat.parent.name)
