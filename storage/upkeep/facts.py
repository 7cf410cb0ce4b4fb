"""What the catalogues say about a database. It assumes no schema, and locks none of the site's tables."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import psycopg

from fabroute.storage.connection.database import connection_arguments
from fabroute.storage.connection.sessions import Connector
from fabroute.storage.roles import RIGHTS
from fabroute.storage.tables import INPUT_TABLES, metadata

_IN_SCHEMA = "relnamespace = to_regnamespace('fabroute')"
_LOGS = "('transport_command', 'edge_traversal', 'telemetry_event')"
# The comment by which a DBA says that no subscription is meant to feed a table.
NOT_REPLICATED = "Not replicated"


class ServerFacts(NamedTuple):
    version: str
    major: int
    encoding: str
    role: str
    standby: bool
    read_only: bool
    has_schema: bool


class Facts:
    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._connection = connection

    def _rows(self, query: str, *parameters: object) -> list[Any]:
        with self._connection.transaction():
            self._connection.execute("SET LOCAL statement_timeout = '5s'")
            return self._connection.execute(query, parameters or None).fetchall()

    def _column(self, query: str, *parameters: object) -> list[Any]:
        return [row[0] for row in self._rows(query, *parameters)]

    def server(self) -> ServerFacts:
        (row,) = self._rows(f"""
            SELECT split_part(current_setting('server_version'), ' ', 1),
                current_setting('server_version_num')::integer / 10000, current_setting('server_encoding'),
                current_user::text, pg_is_in_recovery(),
                current_setting('transaction_read_only')::boolean,
                EXISTS (SELECT FROM pg_class WHERE relname = 'alembic_version' AND {_IN_SCHEMA})
        """)
        return ServerFacts(*row)

    def clock_ahead(self) -> float:
        """Seconds by which the database's clock is surely ahead of this host's. Negative: behind."""
        before = time.time()
        (theirs,) = self._column("SELECT extract(epoch FROM clock_timestamp())::float8")
        return float(theirs - min(max(theirs, before), time.time()))

    def value(self, query: str) -> str | None:
        return next(iter(self._column(query)), None)

    def missing_columns(self) -> list[str]:
        """The missing columns, as table.column. A missing table is listed by its name alone."""
        present = set(
            self._rows(f"""SELECT relname::text, attname::text FROM pg_class
            JOIN pg_attribute ON attrelid = pg_class.oid WHERE {_IN_SCHEMA}""")
        )
        tables = {table for table, _ in present}
        missing = (
            f"{table.name}.{column.name}" if table.name in tables else table.name
            for table in metadata.sorted_tables
            for column in table.columns
            if (table.name, column.name) not in present
        )
        return list(dict.fromkeys(missing))

    def missing_rights(self, work: str) -> list[str]:
        """Such as 'INSERT on decision', for a kind of work in `roles.RIGHTS`."""
        needed = [
            (right, table)
            for rights, tables in RIGHTS[work].items()
            for right in rights.split(", ")
            for table in tables
        ]
        query = f"""SELECT privilege || ' on ' || relname
            FROM unnest(%s::text[], %s::text[]) WITH ORDINALITY AS needed (privilege, name, place)
            JOIN pg_class ON relname = name AND {_IN_SCHEMA} WHERE NOT has_table_privilege(oid, privilege)
            ORDER BY place"""
        return self._column(query, *map(list, zip(*needed, strict=True)))

    def can_read(self, *tables: str) -> bool:
        query = "SELECT has_table_privilege('fabroute.' || name, 'SELECT') FROM unnest(%s::text[]) AS name"
        return all(self._column(query, list(tables)))

    def can_migrate(self) -> bool:
        (can,) = self._column(f"""SELECT coalesce(
            (SELECT bool_and(pg_has_role(relowner, 'USAGE')) FROM pg_class WHERE {_IN_SCHEMA}),
            has_schema_privilege(to_regnamespace('fabroute'), 'CREATE'),
            has_database_privilege(current_database(), 'CREATE'))""")
        return bool(can)

    def faulty_triggers(self) -> list[str]:
        return self._column("SELECT DISTINCT source FROM fabroute.faulty_triggers() ORDER BY 1")

    def unindexed(self) -> list[tuple[str, str]]:
        """Each table and column that reads look up by, where no valid index starts with it."""
        wanted = {
            (table.name, columns[0].name)
            for table in (*INPUT_TABLES, metadata.tables["fabroute.decision"])
            for columns in (list(table.primary_key), *(list(index.columns) for index in table.indexes))
            if columns
        }
        found = self._rows(f"""SELECT relname::text, attname::text FROM pg_class
            JOIN pg_index ON indrelid = pg_class.oid AND indisvalid AND indpred IS NULL
            JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0] WHERE {_IN_SCHEMA}""")
        return sorted(wanted - set(found))

    def has_readings_index(self) -> bool:
        """Whether telemetry_event has a valid partial index.

        Its name differs on a partitioned table, and reading its definition takes a lock, so neither is
        checked.
        """
        return bool(
            self._rows("""SELECT FROM pg_index WHERE indrelid = 'fabroute.telemetry_event'::regclass
            AND indisvalid AND indpred IS NOT NULL""")
        )

    def invalid_indexes(self) -> list[str]:
        return self._column(f"""SELECT 'fabroute.' || quote_ident(relname) FROM pg_index
            JOIN pg_class ON oid = indexrelid WHERE {_IN_SCHEMA} AND relkind = 'i' AND NOT indisvalid
            ORDER BY 1""")

    def with_row_security(self) -> list[str]:
        return self._column(
            f"SELECT relname::text FROM pg_class WHERE {_IN_SCHEMA} AND row_security_active(oid) ORDER BY 1"
        )

    def inherited_from(self) -> list[str]:
        """Tables with children that are not partitions."""
        return self._column(f"""SELECT DISTINCT relname::text FROM pg_class
            JOIN pg_inherits ON inhparent = oid WHERE {_IN_SCHEMA} AND relkind = 'r' ORDER BY 1""")

    def stopped_subscriptions(self) -> list[str]:
        return self._column(f"""
            SELECT subname::text FROM pg_stat_subscription
            JOIN pg_subscription_rel ON srsubid = subid JOIN pg_class ON pg_class.oid = srrelid
            WHERE {_IN_SCHEMA} GROUP BY 1 HAVING count(received_lsn) = 0 ORDER BY 1
        """)

    def partitioned_and_unsubscribed(self) -> list[str]:
        """Partitioned log tables that are in no subscription, though one seems meant to feed them."""
        return self._column(f"""
            SELECT relname::text FROM pg_class AS log
            WHERE {_IN_SCHEMA} AND relname IN {_LOGS} AND relkind = 'p'
              AND obj_description(oid, 'pg_class') IS DISTINCT FROM '{NOT_REPLICATED}'
              AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE pg_partition_root(srrelid) = log.oid)
              AND EXISTS (
                SELECT FROM pg_subscription AS subscription
                JOIN pg_database ON pg_database.oid = subdbid AND datname = current_database()
                LEFT JOIN pg_subscription_rel ON srsubid = subscription.oid
                LEFT JOIN pg_class ON pg_class.oid = srrelid WHERE srrelid IS NULL OR {_IN_SCHEMA}
              )
            ORDER BY 1
        """)

    def subscriptions_of_one_publication(self) -> list[str]:
        """Subscriptions that get both log tables and other tables from a single publication.

        It probably publishes the logs' deletes too, but only the publisher can show that.
        """
        return self._column(f"""
            SELECT subname::text FROM pg_subscription AS subscription
            JOIN pg_subscription_rel ON srsubid = subscription.oid JOIN pg_class ON pg_class.oid = srrelid
            WHERE {_IN_SCHEMA} AND cardinality(subpublications) = 1
            GROUP BY 1 HAVING bool_or(relname IN {_LOGS}) AND bool_or(relname NOT IN {_LOGS}) ORDER BY 1
        """)

    def publishes(self) -> bool:
        return bool(self._rows("SELECT FROM pg_publication"))

    def publications_of_purges(self) -> list[str]:
        return self._column(f"""
            SELECT DISTINCT pubname::text FROM pg_publication
            JOIN pg_publication_rel ON prpubid = pg_publication.oid JOIN pg_class ON pg_class.oid = prrelid
            WHERE {_IN_SCHEMA} AND relname IN {_LOGS} AND (pubdelete OR pubtruncate) ORDER BY 1
        """)


@contextmanager
def facts_of(url: str) -> Iterator[Facts]:
    """Connect to the host that fabroute would use, and yield its facts."""
    with Connector().connect(connection_arguments(url) | {"autocommit": True}) as connection:
        yield Facts(connection)
