"""`fabroute carrier`."""

import time
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from typing import Annotated, Any

import typer
from rich.text import Text
from sqlalchemy import Engine

from fabroute.jobs.cli.answers import printable
from fabroute.jobs.cli.console import JsonFlag, database, out, print_json, say, warn
from fabroute.jobs.cli.time_options import parse_time
from fabroute.jobs.moments import local_time, show_time, to_datetime
from fabroute.jobs.settings import Settings, load_settings
from fabroute.server.errors import NoModel
from fabroute.server.past import telling
from fabroute.server.past.story import UNFINISHED, CommandStory, StoryMove, read_story
from fabroute.server.past.whereabouts import Whereabouts
from fabroute.server.routing.records import HOUR
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.errors import FabrouteError
from fabroute.storage.reads.carrier_rows import newest_rows
from fabroute.storage.reads.plant_log import LATEST

_BAR_WIDTH = 16
_INDENT = " " * 10


def carrier(
    name: Annotated[
        str, typer.Argument(metavar="ID", help="A command, or a carrier for its newest command.")
    ],
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="As of this time. Default: now, or the end of the log if it has stopped."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show each move of a carrier with its usual time, the carriers ahead of it, and where it lost time."""
    if not name.strip() or not name.isprintable():
        raise FabrouteError("Give the id of a carrier or of a command, as the log spells it.")
    settings = load_settings()
    with database(settings) as engine, closing(BoundedConnection(engine)) as link:
        moment = _present(link) if at is None else parse_time(at, "--at")
        story = read_story(link, name.strip(), moment, lambda: _under_way(engine, settings, moment))
    print_json(_as_json(story)) if as_json else _show(story)


def _present(link: BoundedConnection) -> int:
    now = time.time_ns() // 1000
    # A replay's rows may all lie in the future.
    newest = max((newest_rows(link, now) or newest_rows(link, LATEST - 1)).values(), default=now)
    return now if 0 <= now - newest < HOUR else newest + 1


def _under_way(engine: Engine, settings: Settings, moment: int) -> Sequence[Whereabouts]:
    # Slow to import, and not needed for a command that is over.
    from fabroute.server.past.archive import Archive
    from fabroute.server.past.under_way import carriers_under_way

    try:
        with closing(Archive(engine, settings.policy)) as archive, archive.at(moment) as period:
            return carriers_under_way(period)
    except NoModel as error:
        warn(f"Only the finished moves are shown. {error}")
        return []


def _show(story: CommandStory) -> None:
    day = local_time(story.set_out_at).date()

    def clock(moment: int) -> str | None:
        if abs(moment) >= LATEST:
            return None
        local = local_time(moment)
        return f"{local:%H:%M:%S}" if local.date() == day else f"{local:%Y-%m-%d %H:%M:%S}"

    who = f", carrier {story.carrier_id}" if story.carrier_id else ""
    say(
        printable(f"Command {story.command_id}{who}: {story.origin} to {story.destination}, {story.state}"),
        "bold",
    )
    say(printable(f"{telling.verdict(story)} {telling.outlook(story, clock)}".strip()))
    say(f"It set out at {show_time(story.set_out_at)}.", "dim")
    if story.moves:
        say(f"\n{'Time':<8}  {'Wait (usual)':>16}  {'Move (usual)':>16}  {'':<{_BAR_WIDTH}}  Edge", "bold")
    for moment, entry in telling.timeline(story):
        if isinstance(entry, StoryMove):
            out.print(_move_line(entry, story, f"{local_time(moment):%H:%M:%S}"), soft_wrap=True)
            for remark in telling.remarks(entry, clock):
                say(printable(_INDENT + remark), "dim")
        else:
            say(printable(f"{clock(moment)}  {telling.advice_in_words(entry)}"), "cyan")
    if story.moves:
        say("\n'.' is waiting and '#' is moving. Usual is the median of that edge over 24 hours.", "dim")
    if story.earlier:
        before = ", ".join(f"{command_id} ({clock(began)})" for command_id, began in story.earlier)
        say(printable(f"Earlier commands of this carrier: {before}"), "dim")


def _move_line(move: StoryMove, story: CommandStory, began: str) -> Text:
    def against(seconds: float | None, usual: float | None) -> str:
        figures = ("-" if each is None else f"{each:,.0f} s" for each in (seconds, usual))
        return "{} ({})".format(*figures)

    ready, started, completed = (
        round(_BAR_WIDTH * (at - story.set_out_at) / max(story.until - story.set_out_at, 1))
        for at in (move.ready_at, move.started_at, move.completed_at)
    )
    if move.outcome != UNFINISHED and completed == started:
        # Every finished move shows, however short.
        completed = min(started + 1, _BAR_WIDTH)
        started = completed - 1
        ready = min(ready, started)
    moving = None if move.outcome == UNFINISHED else move.move_seconds
    figures = against(move.wait_seconds, move.usual_wait_seconds), against(moving, move.usual_move_seconds)
    return Text.assemble(
        f"{began}  {figures[0]:>16}  {figures[1]:>16}  {' ' * ready}",
        ("." * (started - ready), "yellow"),
        ("#" * (completed - started), "green"),
        " " * (_BAR_WIDTH - completed + 2),
        printable(f"{move.from_node} > {move.to_node}" + (f" by {move.device}" if move.device else "")),
    )


def _as_json(story: CommandStory) -> dict[str, Any]:
    def when(moment: int | None) -> datetime | None:
        return None if moment is None or abs(moment) >= LATEST else to_datetime(moment)

    def described(move: StoryMove) -> dict[str, Any]:
        over = move.outcome != UNFINISHED
        return vars(move) | {
            "ready_at": when(move.ready_at),
            "queued_at": when(move.queued_at),
            "started_at": when(move.started_at) if over else None,
            "completed_at": when(move.completed_at) if over else None,
            "wait_seconds": move.wait_seconds,
            "move_seconds": move.move_seconds if over else None,
            "standstill": move.standstill and list(map(when, move.standstill)),
            "alarm": move.alarm and list(map(when, move.alarm)),
            "closures": [
                {"starts_at": when(each.starts_at), "ends_at": when(each.ends_at), "reason": each.reason}
                for each in move.closures
            ],
        }

    place = story.place
    return {
        "command_id": story.command_id,
        "carrier_id": story.carrier_id,
        "origin": story.origin,
        "destination": story.destination,
        "state": story.state,
        "summary": telling.verdict(story),
        "set_out_at": when(story.set_out_at),
        "seconds": story.seconds,
        "expected_arrival": when(place.expected_at if place else None),
        "p90_arrival": when(place.p90_at if place else None),
        "moves": list(map(described, story.moves)),
        "advice": [each._asdict() | {"at": when(each.at)} for each in story.advice],
        "earlier_commands": [command_id for command_id, _ in story.earlier],
    }
