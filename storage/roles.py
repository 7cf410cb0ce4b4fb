"""The least rights that the feed, the server and the migrations need, as SQL for a DBA to review and run."""

import re

from fabroute.storage.errors import FabrouteError
from fabroute.storage.tables import INPUT_TABLES, metadata

_FUNCTIONS = ("micros", "moment", "minute_of", "note_commands", "note_minutes")


def roles_sql(feed: str, server: str, migrations: str, *, retention: bool) -> str:
    """For a superuser to run once the schema exists. Running it again is harmless."""
    names = (feed, server, migrations)
    if len(set(names)) < len(names) or not all(re.fullmatch(r"[\w.@-]{1,63}", name) for name in names):
        raise FabrouteError("Give the roles three different names, of letters, digits and _ . @ - only.")
    feed, server, migrations = (f'"{name}"' for name in names)
    inputs = _tables(*(table.name for table in INPUT_TABLES))
    every_table = ("alembic_version", *(table.name for table in metadata.sorted_tables))
    expiring = _tables("transport_command", "edge_traversal", "telemetry_event", "decision")
    lines = [
        "BEGIN;",
        "\n-- Set each new role's password afterwards, with psql's \\password.",
        *(
            f"DO $$ BEGIN IF to_regrole('{role}') IS NULL THEN CREATE ROLE {role} LOGIN; END IF; END $$;"
            for role in (feed, server, migrations)
        ),
        "\n-- Migrations: owns the schema, and runs `fabroute db upgrade`. The triggers run with its rights.",
        f"ALTER SCHEMA fabroute OWNER TO {migrations};",
        *(f"ALTER TABLE fabroute.{table} OWNER TO {migrations};" for table in every_table),
        *(f"ALTER FUNCTION fabroute.{function} OWNER TO {migrations};" for function in _FUNCTIONS),
        f"REVOKE ALL ON ALL TABLES IN SCHEMA fabroute FROM {feed}, {server};",
        f"GRANT USAGE ON SCHEMA fabroute TO {feed}, {server};",
        f"GRANT EXECUTE ON FUNCTION {_tables(*_FUNCTIONS[:3])} TO {feed}, {server};",
        "\n-- Feed: the site's writers, and `fabroute import`.",
        f"GRANT SELECT, INSERT, UPDATE, DELETE ON {inputs} TO {feed};",
        f"GRANT SELECT ON fabroute.alembic_version TO {feed};",
        "\n-- Server: every other command. It cannot change the site's logs, nor a logged decision.",
        f"GRANT SELECT ON ALL TABLES IN SCHEMA fabroute TO {server};",
        f"GRANT INSERT ON fabroute.decision TO {server};",
        f"GRANT INSERT, DELETE ON {_tables('bucket', 'pending_minute', 'change_note')} TO {server};",
        f"GRANT INSERT, UPDATE, DELETE ON {_tables('model', 'job_run')} TO {server};",
        f"GRANT USAGE ON SEQUENCE fabroute.model_number TO {server};",
    ]
    if retention:
        lines += [
            "\n-- Except to delete old rows, for retention.",
            f"GRANT DELETE ON {expiring} TO {server};",
        ]
    return "\n".join([*lines, "\nCOMMIT;\n"])


def _tables(*names: str) -> str:
    return ", ".join(f"fabroute.{name}" for name in names)
