import pytest

from fabroute.storage.ingest.loading import COLUMNS as TABLES
from tests.jobs.importer.exports import COLUMNS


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

    def rows(self, columns, table):
        with self.engine.connect() as connection:
            query = f"SELECT {columns} FROM fabroute.{table} ORDER BY {columns}"
            return [tuple(row) for row in connection.exec_driver_sql(query)]

    def column(self, name, table):
        return [value for (value,) in self.rows(name, table)]

    def traversals(self):
        return self.rows(", ".join(COLUMNS), "edge_traversal")

    def everything(self):
        tables = TABLES
        return [self.column(f"{table}::text", table) for table in tables]

    def clear(self):
        with self.engine.begin() as connection:
            for table in TABLES:
                connection.exec_driver_sql(f"DELETE FROM fabroute.{table}")


@pytest.fixture(scope="module")
def shared_database(new_database):
    return new_database()


@pytest.fixture
def database_url(shared_database):
    """One for a whole module, as these tests are many and small."""
    return shared_database[0]


@pytest.fixture
def site(cli, shared_database, tmp_path):
    site = Site(cli, shared_database[1], tmp_path)
    site.clear()
    return site
