"""One command's history as data: each move, its usual times, and what else happened at its device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from fabroute.server.past.whereabouts import Whereabouts
from fabroute.server.routing.records import COMPLETED, DAY, HOUR, MINUTE, SECOND, Closure
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.decisions import CANCELLED
from fabroute.storage.errors import FabrouteError
from fabroute.storage.reads import carrier_rows
from fabroute.storage.reads.carrier_rows import NearbyRows, OwnRows

ARRIVED, UNDER_WAY, ENDED, UNKNOWN = "arrived", "under way", "cancelled", "no further move is logged"
UNFINISHED = "unfinished"
# A device has stopped if it finished no move for the time of this many usual moves, plus one minute.
_SILENT_MOVES = 3
# Read this far past the command's end, to find other carriers' moves that began earlier but ended later.
_OVERHANG = HOUR

Period = tuple[int, int]


class LoggedAdvice(NamedTuple):
    at: int
    origin: str
    destination: str
    carrier_id: str | None
    # Empty for a fallback and for a cancellation.
    path: Sequence[str]
    total_seconds: float | None
    p90_seconds: float | None
    outcome: str
    fallback_reason: str | None
    shadow: bool
    detail: str | None


class _Neighbour(NamedTuple):
    command_id: str
    carrier_id: str | None
    from_node: str
    to_node: str
    device: str | None
    started_at: int | None
    completed_at: int


@dataclass
class StoryMove:
    """Times are microseconds. An unfinished move counts as waiting, since its start is not logged."""

    from_node: str
    to_node: str
    device: str | None
    # When it reached the node, joined the queue, and was picked up and set down.
    ready_at: int
    queued_at: int
    started_at: int
    completed_at: int
    outcome: str
    usual_wait_seconds: float | None = None
    usual_move_seconds: float | None = None
    # The carriers that its device served while it waited. A command id stands in for a missing carrier id.
    ahead: list[str] = field(default_factory=list)
    # The longest period in which its device finished no move, if that was long enough to be a stoppage.
    standstill: Period | None = None
    # The first and the last report of an alarm.
    alarm: Period | None = None
    closures: list[Closure] = field(default_factory=list)

    @property
    def idle_seconds(self) -> float:
        """The time that the carrier spent at the node before it joined the queue."""
        return (self.queued_at - self.ready_at) / SECOND

    @property
    def wait_seconds(self) -> float:
        return (self.started_at - self.queued_at) / SECOND

    @property
    def move_seconds(self) -> float:
        return (self.completed_at - self.started_at) / SECOND


@dataclass
class CommandStory:
    command_id: str
    carrier_id: str | None
    origin: str
    destination: str
    state: str
    set_out_at: int
    # When it arrived or was cancelled, or else the time of the question.
    until: int
    moves: list[StoryMove]
    advice: list[LoggedAdvice]
    # For a command that is under way.
    place: Whereabouts | None = None
    # If the question named a carrier: its earlier commands, newest first, with their times.
    earlier: Sequence[tuple[str, int]] = ()

    @property
    def seconds(self) -> float:
        return (self.until - self.set_out_at) / SECOND


def read_story(
    link: BoundedConnection, name: str, moment: int, under_way: Callable[[], Sequence[Whereabouts]]
) -> CommandStory:
    """Return the story of the command with that id, or else of that carrier's newest command.

    Rows after the moment are ignored. `under_way` is called only if the rows do not show that the command is
    over.
    """
    command_id, earlier = name, []
    if not any(own := carrier_rows.own_rows(link, name, moment)):
        commands = carrier_rows.commands_of_carrier(link, name, moment)
        if not commands:
            raise FabrouteError(
                f"The log has no command {name!r}, and none of its newest {carrier_rows.SEARCHED_COMMANDS:,} "
                "commands has a carrier with that id. Give the whole id, as the log spells it."
            )
        (command_id, _), *earlier = commands
        own = carrier_rows.own_rows(link, command_id, moment)
    story = _outline(command_id, own, moment)
    story.earlier = earlier
    if story.state == UNKNOWN:
        _add_present_move(story, own, under_way(), moment)
    if story.moves:
        last_row = story.moves[-1].ready_at if story.moves[-1].outcome == UNFINISHED else story.until
        # A command whose rows stopped long ago must not make this read months of rows.
        until = min(story.until, last_row + DAY)
        edges = [(move.from_node, move.to_node, move.device) for move in story.moves]
        period = story.set_out_at, min(until + _OVERHANG, moment)
        around = carrier_rows.surroundings(link, command_id, edges, period, min(until + DAY // 2, moment))
        for move in story.moves:
            _add_surroundings(move, around, period[1])
    return story


def _outline(command_id: str, own: OwnRows, moment: int) -> CommandStory:
    advice = list(map(LoggedAdvice._make, own.calls))
    answers = [each for each in advice if each.outcome != CANCELLED]
    decided_at, origin, destination, path, carrier_id, ended_at = own.command or [None] * 6
    asked = [each.at for each in answers[:1]] + ([] if decided_at is None else [decided_at])
    moves = _moves(own, min(asked, default=None))
    ends = {destination, *(path or ())[-1:], *(each.path[-1] for each in answers if each.path)}
    ends |= {each.destination for each in answers}
    done = [move for move in moves if move.outcome == COMPLETED]
    set_out_at = moves[0].ready_at if moves else min(asked, default=advice[0].at if advice else moment)
    state, until = UNKNOWN, moves[-1].completed_at if moves else set_out_at
    if done and done[-1].to_node in ends:
        state, destination = ARRIVED, done[-1].to_node
    elif ended_at is not None and ended_at <= moment:
        state, until = ENDED, max(ended_at, until)
    elif advice and advice[-1].outcome == CANCELLED and advice[-1].at >= until:
        state, until = ENDED, advice[-1].at
    return CommandStory(
        command_id,
        carrier_id or next((each.carrier_id for each in answers if each.carrier_id), None),
        origin or (answers[0].origin if answers else moves[0].from_node if moves else "?"),
        destination or (answers[-1].destination if answers else moves[-1].to_node if moves else "?"),
        state,
        set_out_at,
        until,
        moves,
        advice,
    )


def _moves(own: OwnRows, asked_at: int | None) -> list[StoryMove]:
    """A missing or out-of-order time is replaced by the one next to it, so that the durations add up."""
    moves, ready_at = [], asked_at
    for from_node, to_node, device, queued_at, started_at, completed_at, outcome in own.moves:
        stated = [each for each in (queued_at, started_at) if each is not None and each > completed_at - DAY]
        ready_at = min(stated, default=completed_at) if ready_at is None else ready_at
        completed_at = max(completed_at, ready_at)
        queued_at = min(max(queued_at if queued_at in stated else ready_at, ready_at), completed_at)
        started_at = min(max(started_at if started_at in stated else queued_at, ready_at), completed_at)
        times = ready_at, min(queued_at, started_at), started_at, completed_at
        moves.append(StoryMove(from_node, to_node, device, *times, outcome))
        ready_at = completed_at
    return moves


def _add_present_move(
    story: CommandStory, own: OwnRows, carriers: Sequence[Whereabouts], moment: int
) -> None:
    story.place = place = next((each for each in carriers if each.command_id == story.command_id), None)
    planned = own.command or any(each.path for each in story.advice)
    if place is None:
        # With no plan, the last move that was logged is the end of the trip.
        story.state = UNKNOWN if planned or not story.moves else ARRIVED
        return
    since, device = story.until, place.devices[0]
    story.state, story.until = UNDER_WAY, moment
    named = None if device == ">".join(place.route[:2]) else device
    move = StoryMove(place.route[0], place.route[1], named, since, since, moment, moment, UNFINISHED)
    move.ahead = [
        other.carrier_id or other.command_id
        for other in carriers
        if other.devices[0] == device and other.since < place.since
    ]
    story.moves.append(move)


def _add_surroundings(move: StoryMove, around: NearbyRows, known_until: int) -> None:
    edge = move.from_node, move.to_node
    for from_node, to_node, waiting, moving in around.usual:
        if (from_node, to_node) == edge:
            move.usual_wait_seconds, move.usual_move_seconds = (
                None if each is None else max(each, 0.0) for each in (waiting, moving)
            )
    others = [
        other
        for other in map(_Neighbour._make, around.neighbours)
        if (other.device == move.device if move.device else (other.from_node, other.to_node) == edge)
    ]
    move.ahead[:0] = [
        other.carrier_id or other.command_id
        for other in others
        if move.queued_at < min(move.started_at, other.completed_at)
        and (other.started_at or other.completed_at) < move.started_at
    ]
    end = min(move.completed_at, known_until)
    finishes = [other.completed_at for other in others if move.queued_at < other.completed_at < end]
    start, stop = max(pairwise([move.queued_at, *finishes, end]), key=lambda gap: gap[1] - gap[0])
    usual = move.usual_move_seconds
    if usual is not None and stop - start > MINUTE + _SILENT_MOVES * usual * SECOND:
        move.standstill = start, stop

    # An alarm at a node may be about any device there, so it counts only while this one stands still.
    edges = {edge, *((start, end) for device, start, end in around.served if device == move.device)}
    nodes = {node for ends in edges for node in ends}
    reports = [
        at
        for at, node, to_node in around.alarms
        if (move.queued_at <= at <= end and (node, to_node) in edges)
        or (move.standstill and start <= at <= stop and not to_node and node in nodes)
    ]
    move.alarm = (reports[0], reports[-1]) if reports else None
    equipment = {row[0]: row[1] for row in around.equipment}
    move.closures = [
        closure
        for closure in map(Closure._make, around.closures)
        if closure.starts_at < move.completed_at
        and (closure.ends_at is None or closure.ends_at > move.ready_at)
        and _closes(closure, move, equipment)
    ]


def _closes(closure: Closure, move: StoryMove, equipment: dict[str, str | None]) -> bool:
    start, end = ({node, equipment.get(node) or node} for node in (move.from_node, move.to_node))
    if closure.to_node:
        car_matches = not closure.device or move.device in (None, closure.device)
        return closure.node_id in start and closure.to_node in end and car_matches
    return closure.node_id in end if closure.node_id else bool(move.device) and closure.device == move.device
