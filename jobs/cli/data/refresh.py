"""`fabroute refresh`."""

from typing import Annotated

import typer

from fabroute.jobs.cli.console import JsonFlag, database, print_json, progress, say
from fabroute.jobs.scheduling import refresh as job
from fabroute.jobs.scheduling.runs import in_turn
from fabroute.jobs.settings import load_settings
from fabroute.storage.buckets import note_every_minute


def refresh(
    everything: Annotated[
        bool, typer.Option("--all", help="Sum every minute again, after a load that skipped the triggers.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Bring the one-minute buckets up to date, once. Answers are the same before and after."""
    with progress() as step, database(load_settings()) as engine, in_turn(engine, "refresh", step) as result:
        if everything:
            note_every_minute(engine)
        minutes = job.refresh(engine, step)
        result.detail = job.describe_refresh(minutes)
    print_json({"minutes": minutes}) if as_json else say(result.detail)
