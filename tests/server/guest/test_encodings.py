"""In a database that is not UTF8, one odd row or call harms nothing else."""

import uuid
from contextlib import contextmanager

import psycopg
import pytest

from fabroute.jobs.rebuild.log_loading import load_log
from fabroute.server.routing.model import FORMAT_VERSION
from fabroute.server.routing.records import HOUR, MINUTE, Node
from fabroute.server.running import local_server
from fabroute.storage import schema
from fabroute.storage.connection.encodings import require_usable_encoding
from fabroute.storage.errors import FabrouteError
from fabroute.storage.models import model_version, save_model
from tests.conftest import connected
from tests.plants import small_run
from tests.server.serving import MOMENT, fill, insert, peek, select_request, sql

CHINESE = "搬送-é"
# In Big5 the second byte of this character is a backslash.
BIG5 = "許".encode("big5")


@contextmanager
def database_in(databases, encoding):
    name = f"test_{uuid.uuid4().hex}"
    databases.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    try:
        with connected(databases.url(name)) as engine:
            yield databases.url(name), engine
    finally:
        databases.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.mark.parametrize(("encoding", "read_as"), [("SQL_ASCII", "<0xB3>\\"), ("LATIN1", "³\\")])
def test_odd_text_keeps_its_identity_and_stops_nothing(databases, encoding, read_as):
    with database_in(databases, encoding) as (url, engine):
        schema.upgrade(engine)
        fill(engine, small_run().before(MOMENT))
        with local_server(engine) as server:
            with psycopg.connect(url, client_encoding="SQL_ASCII") as feed:
                feed.execute(
                    b"INSERT INTO fabroute.transport_command "
                    b"VALUES ($$%b$$, fabroute.moment(%d), 'a', 'b', ARRAY['a', $$%b$$])"
                    % (BIG5, MOMENT - MINUTE, BIG5)
                )
            alone = peek(server.stub)
            assert alone.HasField("selected")

            first = server.stub.SelectRoute(select_request(CHINESE))
            loaded = peek(server.stub)
            assert loaded.HasField("selected")
            assert loaded != alone
            assert server.flush()
            # The logged decision is known to be this command's own, and counts once.
            assert server.stub.SelectRoute(select_request(CHINESE)) == first
            assert peek(server.stub) == loaded
        assert sql(engine, "SELECT command_id FROM fabroute.decision") == [(CHINESE,)] * 2

        insert(engine, "node", [Node(CHINESE)])
        log = load_log(engine, MOMENT - HOUR, MOMENT)
        assert set(log.nodes) - set(small_run().nodes) == {Node(CHINESE)}
        assert [row.path for row in log.commands if row.command_id == read_as] == [("a", read_as)]
        named = "SELECT count(*) FROM fabroute.transport_command WHERE command_id = :id"
        assert sql(engine, named, id=read_as) == [(1,)]
        figures = {CHINESE: read_as}
        model_id = save_model(engine, b"", format_version=FORMAT_VERSION, until=0, figures=figures)
        with engine.connect() as connection:
            require_usable_encoding(connection)
            assert model_version(connection, model_id).figures == figures


def test_an_encoding_with_unreadable_bytes_is_refused_by_name(databases):
    with (
        database_in(databases, "EUC_TW") as (_, engine),
        engine.connect() as connection,
        pytest.raises(FabrouteError, match=r"EUC_TW.*UTF8"),
    ):
        require_usable_encoding(connection)
