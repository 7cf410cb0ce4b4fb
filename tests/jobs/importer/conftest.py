import os
import re
import shlex
from contextlib import nullcontext
from functools import cache

import pytest

from fabroute.jobs.cli.console import database
from fabroute.jobs.cli.data import importing
from fabroute.jobs.settings import load_settings
from fabroute.storage.ingest.loading import COLUMNS as TABLES
from tests.jobs.importer.exports import COLUMNS, START


class Site:
    """Saves exports, imports them through the command line, and reads the tables."""

    def __init__(self, cli, engine, folder):
        self.cli, self.engine, self.folder = cli, engine, folder

    def save(self, content, name="export.csv"):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def load(self, content, *options, name="export.csv"):
        """The summary of an import that must succeed."""
        finished = self.cli("import", self.save(content, name), "--json", *options)
        assert finished.code == 0, finished.err
        return finished.json["loaded"][0]

    def refusal(self, content, *options, name="export.csv"):
        """The message of an import that must fail, and change nothing."""
        before = self.everything()
        finished = self.cli("import", self.save(content, name), *options)
        assert finished.code == 1, finished.out
        assert "unexpectedly" not in finished.err
        assert self.everything() == before
        return finished.err

    def offer(self, content, *options):
        """The flags that a refusal offers."""
        return shlex.split(re.search("add: (.*)", self.refusal(content, *options))[1])

    def follow(self, content, *options):
        """The summary of an import that is refused, and then given the flags that it offers."""
        return self.load(content, *options, *self.offer(content, *options))

    def legs(self):
        """Each command's legs, with their times as seconds since `exports.START`."""
        times = (f"extract(epoch FROM {name} - '{START}')::int" for name in COLUMNS[5:])
        commands = {}
        for command, _, *leg in self.rows(", ".join([*COLUMNS[:4], *times]), "edge_traversal"):
            commands.setdefault(command, []).append(tuple(leg))
        return commands

    def rows(self, columns, table):
        with self.engine.connect() as connection:
            query = f"SELECT {columns} FROM fabroute.{table} ORDER BY {columns}"
            return [tuple(row) for row in connection.exec_driver_sql(query)]

    def column(self, name, table):
        return [value for (value,) in self.rows(name, table)]

    def traversals(self):
        return self.rows(", ".join(COLUMNS), "edge_traversal")

    def everything(self):
        rows = " UNION ALL ".join(
            f"SELECT '{table}', {table}::text FROM fabroute.{table}" for table in TABLES
        )
        with self.engine.connect() as connection:
            return sorted(map(tuple, connection.exec_driver_sql(rows)))

    def clear(self):
        with self.engine.begin() as connection:
            connection.exec_driver_sql("; ".join(f"DELETE FROM fabroute.{table}" for table in TABLES))


@pytest.fixture(scope="module")
def shared_database(new_database):
    return new_database()


@pytest.fixture
def database_url(shared_database):
    """One for a whole module, as these tests are many and small."""
    return shared_database[0]


@cache
def settings_for(environment):
    """Reading them takes as long as a small import."""
    return load_settings()


@pytest.fixture
def site(cli, shared_database, tmp_path, monkeypatch):
    def settings():
        return settings_for(tuple(item for item in os.environ.items() if item[0].startswith("FABROUTE_")))

    def warm_database(settings, **how):
        url, engine = shared_database
        return nullcontext(engine) if settings.url == url else database(settings, **how)

    monkeypatch.setattr(importing, "load_settings", settings)
    monkeypatch.setattr(importing, "database", warm_database)
    site = Site(cli, shared_database[1], tmp_path)
    site.clear()
    return site
