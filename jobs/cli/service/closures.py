"""`fabroute close`, `open` and `closures`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer
from sqlalchemy import Connection

from fabroute.jobs.cli.console import JsonFlag, database, print_json, say, warn
from fabroute.jobs.cli.time_options import parse_length, parse_time
from fabroute.jobs.moments import show_time, to_micros
from fabroute.jobs.plant.closures import (
    ListedClosure,
    closures_at,
    describe_target,
    listed,
    overlaps,
    repeats,
    target_of,
)
from fabroute.jobs.settings import load_settings
from fabroute.jobs.wording import did_you_mean
from fabroute.server.routing.records import MINUTE, Closure
from fabroute.storage.closures import Target, add_closure, end_closures, read_closures_from
from fabroute.storage.connection.database import limit_lock_waits
from fabroute.storage.connection.locks import lock_tables
from fabroute.storage.connection.sessions import with_idle_limit
from fabroute.storage.errors import FabrouteError
from fabroute.storage.job_runs import database_time
from fabroute.storage.reads.plant_log import LATEST
from fabroute.storage.reads.plant_map import NAMING_TABLES, PlantNames, plant_names

_LOCK_SECONDS = 5

Node = Annotated[
    str | None, typer.Argument(metavar="NODE", help="A node, an equipment, or where an edge starts.")
]
ToNode = Annotated[str | None, typer.Argument(metavar="TO_NODE", help="Where the edge ends.")]
DeviceOption = Annotated[
    str | None, typer.Option(metavar="ID", help="Alone: a whole device. With an edge: only that car of it.")
]


def close(
    node: Node = None,
    to_node: ToNode = None,
    device: DeviceOption = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="TIME",
            help="Such as 'tomorrow 09:00', in the site's zone unless it names one. Default: now.",
        ),
    ] = None,
    until: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When it ends, such as 11:00. Default: until you open it."),
    ] = None,
    length: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", help="Such as 90m or 2h, in place of --until.")
    ] = None,
    reason: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Shown wherever the closure is listed.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Close a node, an edge or a device, now or for planned hours. Running servers follow at once."""
    target = _target(node, to_node, device)
    if until is not None and length is not None:
        raise FabrouteError("Give --until or --for, not both.")
    _require_storable(reason)
    with _transaction() as (connection, now):
        starts_at = now if start is None else parse_time(start, "--from")
        ends_at = _end(starts_at, until, length)
        names = plant_names(connection)
        # A closure dated in the past gets no recorded_at, so that it counts from its own time.
        recorded_at = now if starts_at > now - MINUTE else None
        targets = _as_meant(target, names)
        overlapping = [
            row
            for row in map(Closure._make, read_closures_from(connection, starts_at))
            if target_of(row) in targets and overlaps(row, starts_at, ends_at)
        ]
        repeated = {
            target_of(row): row for row in overlapping if repeats(row, starts_at, ends_at, reason, now)
        }
        rows = [
            repeated.get(each) or add_closure(connection, each, starts_at, ends_at, reason, recorded_at)
            for each in targets
        ]
    closure, *others = listed(rows, now, names)
    if as_json:
        print_json(closure)
    else:
        for each in (closure, *others):
            say(f"{'Already closed:' if each.target in repeated else 'Closed'} {each.sentence}.")
    if repeated:
        warn("The same closure is already stored, so it was not stored again.")
    for other in listed((row for row in overlapping if target_of(row) not in repeated), now, names):
        warn(f"It overlaps another closure of {other.sentence}. Both are stored.")
    if closure.problem:
        warn(f"It is stored, but closes nothing. {closure.problem} Use `fabroute open` to end it.")
    elif closure.state == "ended":
        warn("It has already ended, so it counts only for decision times in the past.")


def open_again(
    node: Node = None,
    to_node: ToNode = None,
    device: DeviceOption = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="When it opens. Default: now.")] = None,
    planned: Annotated[
        bool, typer.Option("--planned", help="Also cancel its closures yet to start.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """End a closure. Give the same ids as you gave to `close`. The closure stays in the history."""
    typed = _target(node, to_node, device)
    with _transaction() as (connection, now):
        moment = now if at is None else parse_time(at, "--at")
        names = plant_names(connection)
        meant = _as_meant(typed, names)
        rows = [
            row
            for each in dict.fromkeys([*meant, typed])
            for row in end_closures(connection, each, moment, planned)
        ]
        target, ended = meant[0], listed(rows, moment, names)
        others = listed(read_closures_from(connection, moment), moment, names)
    if not ended:
        raise FabrouteError(_nothing_to_open(target, others))
    remaining = [other for other in others if _overlap(target, other.target, names)]
    if as_json:
        print_json({"ended": ended, "remaining": remaining})
        return
    for closure in ended:
        verb = "Cancelled" if closure.state == "cancelled" else "Ended"
        say(f"{verb} the closure of {closure.sentence}.")
    for closure in remaining:
        say(f"Still {closure.state}: {closure.sentence}.")


def closures(
    at: Annotated[str | None, typer.Option(metavar="TIME", help="As of this time. Default: now.")] = None,
    ended_too: Annotated[bool, typer.Option("--all", help="Also those that have ended.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """List the current and planned closures, and flag those that match nothing in the plant."""
    with _transaction() as (connection, now):
        found = closures_at(connection, now if at is None else parse_time(at, "--at"), ended_too)
    if as_json:
        print_json(found)
    elif found:
        show_closures(found)
    else:
        say("Nothing is closed, and no closure is planned.")


def show_closures(found: list[ListedClosure], indent: str = "") -> None:
    for closure in found:
        say(f"{indent}{closure.state:<9} {closure.sentence}")
        if closure.problem:
            say(f"{indent}{'':<9} Closes nothing. {closure.problem}", "yellow")


@contextmanager
def _transaction() -> Iterator[tuple[Connection, int]]:
    with database(load_settings()) as engine:
        limit_lock_waits(engine, _LOCK_SECONDS)
        with with_idle_limit(engine).begin() as connection:
            lock_tables(connection, ("closure", *NAMING_TABLES))
            yield connection, to_micros(database_time(connection))


def _target(*typed: str | None) -> Target:
    _require_storable(*typed)
    target = Target(*(name and name.strip() for name in typed))
    if "" in target:
        raise FabrouteError("An id cannot be empty.")
    if not (target.node_id or target.device) or (target.node_id and target.device and not target.to_node):
        raise FabrouteError(
            "Name a node (NODE), an edge (NODE TO_NODE), one car of an edge (NODE TO_NODE --device ID) "
            "or a whole device (--device ID)."
        )
    return target


def _require_storable(*texts: str | None) -> None:
    try:
        "".join(filter(None, texts)).encode()
    except UnicodeError:
        raise FabrouteError("Ids and reasons must be valid UTF-8.") from None


def _as_meant(target: Target, names: PlantNames) -> list[Target]:
    """Interpret a single id, which may name a node or a device.

    If a stocker and its crane share it, close both.
    """
    if target.to_node or target.node_id not in names.devices - names.nodes:
        return [target]
    return [Target(device=target.node_id), *[target] * (target.node_id in names.equipment)]


def _end(starts_at: int, until: str | None, length: str | None) -> int | None:
    if length is not None:
        return starts_at + parse_length(length, "--for", below=LATEST - starts_at)
    ends_at = None if until is None else parse_time(until, "--until", after=starts_at)
    if ends_at is not None and ends_at <= starts_at:
        raise FabrouteError(
            f"--until {show_time(ends_at)} is not after the start, {show_time(starts_at)}. Check the dates, "
            "and FABROUTE_TIMEZONE."
        )
    return ends_at


def _overlap(one: Target, other: Target, names: PlantNames) -> bool:
    """Whether some edge is closed by both."""

    def closes(target: Target, start: str, end: str, device: str | None) -> bool:
        if target.node_id and not target.to_node:
            return target.node_id in (start, end)
        return target[:2] in ((start, end), (None, None)) and target.device in (device, None)

    return one == other or any(closes(one, *edge) and closes(other, *edge) for edge in names.edges)


def _nothing_to_open(target: Target, others: list[ListedClosure]) -> str:
    name = describe_target(target)
    if any(other.target == target and other.state == "planned" for other in others):
        return f"No closure of {name} is in force yet. Add --planned to cancel those to come."
    nearest = did_you_mean(name, (describe_target(other.target) for other in others))
    return f"No closure of {name} is in force.{nearest} `fabroute closures` lists them."
