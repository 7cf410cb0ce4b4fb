"""The least rights that the feed, the server and the migrations need, as SQL for a DBA to review and run."""

import re

from fabroute.storage.errors import FabrouteError
from fabroute.storage.tables import INPUT_TABLES, metadata

_CALLED = ("micros", "moment", "minute_of", "faulty_triggers", "oldest_served")
_OWNERS_ONLY = (
    "note_commands",
    "note_minutes",
    "note_table",
    "note_row",
    "mark_statement",
    "restore_triggers",
    "require_replaceable",
)
_INPUTS = tuple(table.name for table in INPUT_TABLES)
_EVERY_TABLE = ("alembic_version", *(table.name for table in metadata.sorted_tables))

# For each kind of work: the rights, and the tables that they are needed on.
RIGHTS: dict[str, dict[str, tuple[str, ...]]] = {
    "feed": {"SELECT, INSERT, UPDATE, DELETE, TRUNCATE": _INPUTS, "SELECT": ("alembic_version",)},
    "server": {
        "SELECT": _EVERY_TABLE,
        "INSERT": ("decision",),
        "INSERT, UPDATE": ("closure", "trial"),
        "INSERT, DELETE": ("bucket", "pending_minute", "summed_partition", "change_note"),
        "INSERT, UPDATE, DELETE": ("model", "job_run"),
    },
    "retention": {
        "DELETE": ("transport_command", "edge_traversal", "telemetry_event", "decision", "closure")
    },
}


def roles_sql(feed: str, server: str, migrations: str, *, retention: bool) -> str:
    """For a superuser to run once the schema exists. Running it again is harmless."""
    names = (feed, server, migrations)
    if len(set(names)) < len(names) or not all(re.fullmatch(r"[\w.@-]{1,63}", name) for name in names):
        raise FabrouteError("Give the roles three different names, of letters, digits and _ . @ - only.")
    feed, server, migrations = (f'"{name}"' for name in names)
    lines = [
        "BEGIN;",
        "\n-- Set each new role's password afterwards, with psql's \\password.",
        *(
            f"DO $$ BEGIN IF to_regrole('{role}') IS NULL THEN CREATE ROLE {role} LOGIN; END IF; END $$;"
            for role in (feed, server, migrations)
        ),
        "\n-- Migrations: owns the schema, and runs `fabroute db upgrade`. The triggers run with its rights.",
        f"ALTER SCHEMA fabroute OWNER TO {migrations};",
        *(f"ALTER TABLE fabroute.{table} OWNER TO {migrations};" for table in _EVERY_TABLE),
        # A publisher has dropped some of them.
        "DO $$ DECLARE routine regprocedure; BEGIN FOR routine IN",
        "    SELECT oid FROM pg_proc WHERE pronamespace = 'fabroute'::regnamespace",
        f"    AND proname = ANY ('{{{','.join((*_CALLED, *_OWNERS_ONLY))}}}')",
        f"LOOP EXECUTE 'ALTER FUNCTION ' || routine || ' OWNER TO {migrations}'; END LOOP; END $$;",
        "DO $$ DECLARE part regclass; BEGIN FOR part IN",
        "    SELECT relid FROM pg_class, pg_partition_tree(oid)",
        "    WHERE relnamespace = 'fabroute'::regnamespace AND relkind = 'p' AND level > 0",
        f"LOOP EXECUTE 'ALTER TABLE ' || part || ' OWNER TO {migrations}'; END LOOP; END $$;",
        f"REVOKE ALL ON {_tables(*_EVERY_TABLE)} FROM {feed}, {server};",
        f"GRANT USAGE ON SCHEMA fabroute TO {feed}, {server};",
        f"GRANT EXECUTE ON FUNCTION {_tables(*_CALLED)} TO {feed}, {server};",
        "\n-- Feed: the site's writers, and `fabroute import`.",
        *_grants("feed", feed),
        "\n-- Server: every other command. It cannot change the site's logs, nor a logged decision.",
        *_grants("server", server),
        f"GRANT USAGE ON SEQUENCE fabroute.model_number TO {server};",
        "\n-- pg_dump also reads sequences, and each partition by its own name.",
        *(
            line
            for kind in ("TABLES", "SEQUENCES")
            for line in (
                f"GRANT SELECT ON ALL {kind} IN SCHEMA fabroute TO {server};",
                f"ALTER DEFAULT PRIVILEGES FOR ROLE {migrations} IN SCHEMA fabroute "
                f"GRANT SELECT ON {kind} TO {server};",
            )
        ),
    ]
    if retention:
        lines += ["\n-- The server may delete old rows, for retention.", *_grants("retention", server)]
    return "\n".join([*lines, "\nCOMMIT;\n"])


def _grants(work: str, role: str) -> list[str]:
    return [f"GRANT {rights} ON {_tables(*tables)} TO {role};" for rights, tables in RIGHTS[work].items()]


def _tables(*names: str) -> str:
    return ", ".join(f"fabroute.{name}" for name in names)
