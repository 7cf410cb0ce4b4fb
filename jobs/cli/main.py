"""The `fabroute` command. Only the module of the command that was asked for is loaded."""

import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from fabroute.storage.errors import FabrouteError

_OBJECTS_BETWEEN_COLLECTIONS = 50_000

# Name: (module in this package and its function or Typer group, one line of help).
COMMANDS = {
    "demo": ("evidence.demo:demo", "Show what fabroute does, on made-up traffic in a temporary database."),
    "import": ("data.importing:import_files", "Load a site's exported logs."),
    "rebuild": (
        "service.rebuild:rebuild",
        "Build a model from the logs, and activate it if it passes the check.",
    ),
    "serve": ("service.serve:serve", "Serve the RPCs and run the scheduled jobs."),
    "route": ("service.route:route", "Ask for a dry-run decision and show the candidates."),
    "carrier": ("service.carrier:carrier", "Show where a carrier's time went, move by move."),
    "evaluate": ("evidence.evaluate:evaluate", "Measure how good the predictions are on the newest logs."),
    "simulate": ("evidence.simulate:simulate", "Compare routing policies in a twin fitted from the logs."),
    "whatif": ("evidence.whatif:whatif", "Ask the twin what a change to the plant would do."),
    "bottlenecks": ("evidence.bottlenecks:bottlenecks", "List the devices by the waiting that they cause."),
    "report": ("evidence.report:report", "Write how the plant and fabroute did, as one HTML page."),
    "trial": ("evidence.trial:app", "Measure the gain on the real plant, in alternating blocks of time."),
    "close": ("service.closures:close", "Close a node, an edge or a device, now or for planned hours."),
    "open": ("service.closures:open_again", "End a closure."),
    "closures": ("service.closures:closures", "List the current and planned closures."),
    "edges": ("data.edges:app", "Write the edges that probably exist, for an engineer to check."),
    "doctor": ("data.doctor:doctor", "Check the database, and name the fix for each fault."),
    "status": ("service.status:status", "Show the schema, model, feeds, jobs and data problems."),
    "models": ("service.models:app", "List, activate, roll back and prune models."),
    "refresh": ("data.refresh:refresh", "Bring the one-minute buckets up to date, once."),
    "jobs": ("service.jobs:jobs", "Run the scheduled jobs without serving."),
    "db": ("data.db:app", "Create or migrate the schema, and print the roles' rights."),
    "compile": ("service.compiling:compile_kernels", "Compile the routing code ahead of its first use."),
    "settings": ("service.settings:settings", "Show every setting and its present value."),
    "proto": ("service.proto:proto", "Print the gRPC contract."),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fabroute {version('fabroute')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Congestion-aware routing advice for a fab's material control system, learned from its own logs.

    FABROUTE_DATABASE_URL names the database. Without it, an embedded PostgreSQL runs by itself.
    """


def build_app(asked: str | None) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_options)
    for name, (target, summary) in COMMANDS.items():
        if name != asked:
            app.command(name, short_help=summary)(lambda: None)
            continue
        module, attribute = target.split(":")
        command = getattr(import_module(f"{__package__}.{module}"), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, short_help=summary)
        else:
            app.command(name, short_help=summary)(command)
    return app


def plain_message(error: Exception) -> str | None:
    """What to tell a person about a failure, or None where it is a fault in fabroute itself."""
    from pydantic import ValidationError

    from fabroute.jobs.settings import describe_invalid
    from fabroute.storage.connection.database import describe_failure

    if isinstance(error, FabrouteError):
        return str(error)
    if isinstance(error, ValidationError):
        return describe_invalid(error)
    if isinstance(error, MemoryError):
        return (
            "Out of memory. Lower FABROUTE_MAX_TRAINING_ROWS and FABROUTE_MAX_LOADED_TRAVERSALS, "
            "or use a larger host."
        )
    if isinstance(error, OSError):
        if "libgomp" in str(error):
            return "LightGBM needs the system's OpenMP library. Install libgomp1 (Debian) or libgomp (RHEL)."
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    return describe_failure(error)


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit code."""
    try:
        asked = next((argument for argument in arguments if not argument.startswith("-")), None)
        build_app(asked)(args=list(arguments), prog_name="fabroute")
    except SystemExit as ending:
        return ending.code if isinstance(ending.code, int) else int(ending.code is not None)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except Exception as error:
        if os.environ.get("FABROUTE_TRACEBACK"):
            raise
        message = plain_message(error) or (
            f"fabroute failed unexpectedly ({type(error).__name__}: {error}). "
            "Run it again with FABROUTE_TRACEBACK=1 to see where."
        )
        print(f"Error: {message}", file=sys.stderr)
        return 1
    return 0


def main() -> None:
    # Unwinding on SIGTERM rolls transactions back and stops the embedded server.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Imports create many long-lived objects. Scanning them for garbage would take much of the start-up time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Else pydantic reads the metadata of every installed package, to look for plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # A name that the terminal's encoding lacks is printed as an escape, as on standard error.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


if __name__ == "__main__":
    main()
