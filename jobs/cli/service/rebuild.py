"""`fabroute rebuild`."""

from typing import TYPE_CHECKING, Annotated

import typer

from fabroute.jobs.cli.console import JsonFlag, database, print_json, progress, say, warn
from fabroute.jobs.cli.time_options import parse_time
from fabroute.jobs.moments import show_time, to_datetime, zone_warning
from fabroute.jobs.settings import load_settings
from fabroute.server.routing.network.trips import CLEANING_RULES

if TYPE_CHECKING:
    from fabroute.jobs.rebuild.building import Rebuilt


def rebuild(
    until: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Use only what was known before this time, such as '2026-03-14 08:30' or '2h ago'. "
            "Default: the newest data, however old.",
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Activate it even if it fails the check.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Build a model from the logs, and activate it if it passes the check.

    A site's first model is always activated. Running servers switch to a new model within seconds.
    """
    end = None if until is None else parse_time(until, "--until")
    settings = load_settings()
    if misleading := zone_warning(settings.timezone):
        warn(misleading)
    with progress() as step, database(settings) as engine:
        step("Starting")
        from fabroute.jobs.rebuild import building as job

        rebuilt = job.rebuild(engine, settings, end, force, step)
    if as_json:
        print_json(
            {
                "model_id": rebuilt.model_id,
                "until": to_datetime(rebuilt.model.until),
                "activated": rebuilt.activated,
                "verdict": rebuilt.verdict,
                "figures": rebuilt.figures,
                "cleaning": rebuilt.cleaning,
            }
        )
    else:
        _show(rebuilt)
    for warning in rebuilt.figures["name_warnings"]:
        warn(warning)
    if not rebuilt.activated:
        warn(
            "The active model stays. `fabroute status` lists problems in the logs, and "
            f"`fabroute models activate {rebuilt.model_id}` overrides the check."
        )
    elif rebuilt.objections:
        warn(f"Model {rebuilt.model_id} is active, but poor: {'; '.join(rebuilt.objections)}.")


def _show(rebuilt: "Rebuilt") -> None:
    figures = rebuilt.figures
    say(f"Model {rebuilt.model_id}, from what was known before {show_time(rebuilt.model.until)}", "bold")
    say("  Graph: {nodes:,} nodes, {edges:,} edges, {devices:,} devices".format_map(figures))
    say("  Trained on {training_rows:,} traversals: {features} features, {trees:,} trees".format_map(figures))
    thresholds = ", ".join(f"{threshold:.2f}" for threshold in figures["risk_thresholds"])
    say(f"  Risk levels: a wait of {thresholds} times the edge's usual transfer time")
    for old, new in figures["replaced_devices"].items():
        say(f"  Device {old!r} seems replaced by {new!r}, so it is not used. To keep it, declare its edges.")
    touched = {rule: rows for rule, rows in rebuilt.cleaning.items() if rows}
    say("Rows with missing or impossible times" + ("" if touched else ": none"), "bold")
    for rule, rows in touched.items():
        say(f"  {rows:>9,} {CLEANING_RULES[rule]}")
    say(f"Mean error of an edge's time, on {figures['held_out_commands']:,} held-out commands", "bold")
    errors = {
        "held_out_mae": "this model",
        "active_mae": "the one before",
        "baseline_mae": "each edge's mean",
    }
    for key, name in errors.items():
        if figures[key] is not None:
            say(f"  {figures[key]:>7,.1f} s {name}")
    say(rebuilt.verdict, "yellow" if rebuilt.objections else "green")
