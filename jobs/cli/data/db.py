"""`fabroute db`."""

from typing import Annotated

import typer

from fabroute.jobs.cli.console import JsonFlag, print_json, say, warn
from fabroute.jobs.settings import load_settings
from fabroute.migrations.safeguards import SELF_CHECKING
from fabroute.storage import schema
from fabroute.storage.connection.database import locate, make_engine
from fabroute.storage.errors import FabrouteError
from fabroute.storage.roles import roles_sql

app = typer.Typer(no_args_is_help=True, help="Create or migrate the schema, and print the roles' rights.")


@app.command()
def upgrade(
    sql: Annotated[
        bool, typer.Option("--sql", help="Print the DDL for review instead. It needs no database.")
    ] = False,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="REVISION", help="With --sql: the revision that the database is at."),
    ] = None,
    as_json: JsonFlag = False,
    keep_old_servers: Annotated[
        bool,
        typer.Option(
            "--keep-old-servers",
            help="Let running servers older than 0.3.0 keep routing, by their old rules.",
        ),
    ] = False,
) -> None:
    """Create or migrate the schema, in one transaction. It also restores missing triggers."""
    if sql:
        script = schema.upgrade_sql(start, keep_old_servers)
        print_json({"sql": script}) if as_json else print(script, end="")
        return
    if start:
        raise FabrouteError("--from goes with --sql. Without it, the database's own revision is used.")
    settings = load_settings()
    with locate(settings.url, settings.data_dir) as url:
        engine = make_engine(url)
        try:
            found = schema.upgrade(engine, keep_old_servers)
            mended = schema.restore_triggers(engine)
        finally:
            engine.dispose()
    revision = max(found or "", schema.REVISION)
    if as_json:
        print_json({"previous_revision": found, "revision": revision, "triggers_restored": mended})
    elif mended:
        say(f"The schema is at revision {revision}. Put back the triggers of {', '.join(mended)}.")
    elif found == revision:
        say(f"The schema is up to date, at revision {found}.")
    else:
        say(f"{'Migrated the schema to' if found else 'Created the schema at'} revision {revision}.")
    if found and found < SELF_CHECKING:
        state = "does not understand every closure" if keep_old_servers else "gives no more routes"
        warn(f"Any server that still runs an earlier release {state}. Restart each with this release.")


@app.command()
def roles(
    feed: Annotated[str, typer.Option(help="The role that writes the site's logs.")] = "fabroute_feed",
    server: Annotated[str, typer.Option(help="The role that serves and runs jobs.")] = "fabroute_server",
    migrations: Annotated[str, typer.Option(help="The role that owns the schema.")] = "fabroute_migrations",
    retention: Annotated[
        bool, typer.Option("--retention", help="Also let the server's role delete old rows.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Print SQL that sets up least-privilege roles. Run it as a superuser, after `db upgrade`."""
    script = roles_sql(feed, server, migrations, retention=retention)
    print_json({"sql": script}) if as_json else print(script, end="")
