"""`fabroute whatif`."""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fabroute.jobs.cli.console import JsonFlag, database, print_json, progress_bar, warn
from fabroute.jobs.cli.time_options import parse_length, parse_time
from fabroute.jobs.moments import local_time, show_time, site_timezone, to_micros
from fabroute.jobs.settings import Settings, load_settings
from fabroute.server.routing.records import DAY, HOUR, MINUTE, Log
from fabroute.storage.errors import FabrouteError

if TYPE_CHECKING:
    from sqlalchemy import Engine

    from fabroute.server.routing.model import Model

_CLOSURE_LENGTHS = (MINUTE, 7 * DAY)
# With no active model, a small one is trained. It routes almost as well, and takes seconds.
_SMALL_MODEL = {"max_training_rows": 10_000, "max_trees": 60, "learning_rate": 0.15, "folds": 2}

HoursOption = Annotated[
    float | None,
    typer.Option(
        min=0.25, max=10_000, help="Hours to simulate on each side. Default: a minute's work or less."
    ),
]
SeedOption = Annotated[
    int, typer.Option(min=0, max=2**31 - 1, help="Another seed gives other random move times.")
]


class Routes(StrEnum):
    USUAL = "usual"
    FABROUTE = "fabroute"


def whatif(
    servers: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DEVICE=N",
            help="Give a device N cranes, cars or shuttles. N may be +1 or -1. Repeatable.",
        ),
    ] = None,
    speed: Annotated[
        list[str] | None,
        typer.Option(metavar="DEVICE=X", help="Multiply a device's speed: 1.2 is 20% faster. Repeatable."),
    ] = None,
    close: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DEVICE", help="Close a device for the given hours, or else for good. Repeatable."
        ),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="When the closure starts, such as 'tomorrow 09:00'."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="When the closure ends, such as 11:00.")
    ] = None,
    length: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", help="Such as 90m or 2h, in place of --until.")
    ] = None,
    best_window: Annotated[
        bool, typer.Option("--best-window", help="Move the closure to the hours of its day that cost least.")
    ] = False,
    detour: Annotated[
        bool, typer.Option("--detour", help="The usual routes go round the closure. Default: carriers wait.")
    ] = False,
    edges: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Edges to add or remove, with the edge table's columns."),
    ] = None,
    load: Annotated[
        float | None, typer.Option(min=0.05, max=5, metavar="X", help="Demand, as a multiple of the log's.")
    ] = None,
    policy: Annotated[Routes, typer.Option(help="Who chooses the routes, on both sides.")] = Routes.USUAL,
    hours: HoursOption = None,
    seed: SeedOption = 0,
    as_json: JsonFlag = False,
) -> None:
    """Run a twin of the plant with and without a change, and show what the change does. Nothing is stored.

    Example: fabroute whatif --servers LIFT-3=+1
    """
    from fabroute.jobs.cli.evidence.whatif_text import show_whatif
    from fabroute.jobs.whatif import reading
    from fabroute.jobs.whatif.enquiry import Effort, Enquiry
    from fabroute.jobs.whatif.scenario import PlannedStop, Scenario
    from fabroute.server.routing.training.model_fit import train

    if not close and (start or until or length or best_window or detour):
        raise FabrouteError(
            "--from, --until, --for, --best-window and --detour describe a closure. Add --close DEVICE."
        )
    if not (servers or speed or close or edges or load):
        raise FabrouteError(
            "Name a change with --servers, --speed, --close, --edges or --load. "
            "`fabroute bottlenecks` shows where capacity is short."
        )
    settings = load_settings()
    counts, speeds = reading.server_changes(servers or ()), reading.speed_changes(speed or ())
    window = _window(start, until, length, best_window)
    rows = reading.read_edges(edges) if edges else []
    with progress_bar() as report:
        report("Reading the logs", 0.0)
        with database(settings) as engine:
            log, newest = recent_log(engine, settings)
            model = _active_model(engine) if policy == Routes.FABROUTE else None
        enquiry = Enquiry.fitted(log, newest, settings.method, report)
        twin, graph = enquiry.twin, enquiry.twin.reference.graph
        new = [row.device or f"{row.from_node}>{row.to_node}" for row in rows if row.enabled]
        closed = tuple(dict.fromkeys(reading.device_named(name, graph) for name in close or ()))
        counts = [(reading.device_named(name, graph, new), count) for name, count in counts]
        scenario = Scenario(
            tuple((name, reading.server_count(name, count, twin)) for name, count in counts),
            tuple((reading.device_named(name, graph, new), factor) for name, factor in speeds),
            () if window else closed,
            window and PlannedStop(closed, *window, detour),
            reading.edge_changes(rows, graph) if rows else (),
            load or 1.0,
        )
        enquiry.resemblance.require_answerable(scenario)
        if policy == Routes.FABROUTE and not model:
            report("No model is active, so a small one is being trained", 0.2)
            model = train(log, newest, settings.method.model_copy(update=_SMALL_MODEL)).model
        starts = _hours_of_day(window[0]) if window and best_window else ()
        answer = enquiry.ask(scenario, Effort(policy.value, hours, seed), model, settings.policy, starts)
    if as_json:
        for warning in answer.warnings:
            warn(warning)
        print_json(answer.as_json())
    else:
        show_whatif(answer)


def recent_log(engine: "Engine", settings: Settings) -> tuple[Log, int]:
    """What a rebuild would learn from, and its end."""
    from fabroute.jobs.rebuild.log_loading import bounded_start, load_log, newest_data

    newest = newest_data(engine)
    if newest is None:
        raise FabrouteError("The database holds no logs yet. Load them with `fabroute import`.")
    return load_log(engine, bounded_start(engine, newest, settings), newest), newest


def _active_model(engine: "Engine") -> "Model | None":
    from fabroute.jobs.rebuild.stored_models import read_model
    from fabroute.storage.models import active_model

    with engine.connect() as connection:
        version = active_model(connection)
    return read_model(engine, version) if version else None


def _window(
    start: str | None, until: str | None, length: str | None, movable: bool
) -> tuple[int, int] | None:
    """The closure's start and end. None for a closure with no times."""
    if until and length:
        raise FabrouteError("Give --until or --for, not both.")
    if not (start or until or length or movable):
        return None
    if not (until or length):
        raise FabrouteError("Say how long the closure lasts, with --until TIME or with --for 2h.")
    now = to_micros(datetime.now(site_timezone()))
    begins = parse_time(start, "--from") if start else now + DAY * (movable and not until)
    ends = (
        parse_time(until, "--until", after=begins) if until else begins + parse_length(length or "", "--for")
    )
    if ends <= begins:
        raise FabrouteError(
            f"--until {show_time(ends)} is not after the start, {show_time(begins)}. Check the dates."
        )
    if not _CLOSURE_LENGTHS[0] <= ends - begins <= _CLOSURE_LENGTHS[1]:
        raise FabrouteError(
            "A closure may last from 1 minute to 7 days. For a longer one, give --close no times."
        )
    return begins, ends


def _hours_of_day(moment: int) -> list[int]:
    midnight = to_micros(local_time(moment).replace(hour=0, minute=0, second=0, microsecond=0))
    return [midnight + hour * HOUR for hour in range(24)]
