"""One command's or carrier's events, paired into legs."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.shapes.legs import Leg
from fabroute.server.routing.records import COMPLETED
from fabroute.storage.ingest.reshaping import SourceRow

_OPENING = {"queued": "queued_at", "started": "started_at"}
# So that a log with no endings is not searched from its start at each event.
_MOST_OPEN = 50


def legs_from_events(rows: Sequence[SourceRow], at_stations: bool, notes: Notes) -> list[Leg]:
    """Pair the events into legs.

    `at_stations` says that each step starts and ends at one place. Its leg then starts at the previous place.
    """
    rows = list({row._replace(line=0): row for row in reversed(rows)}.values())[::-1]
    steps = _steps([_with_ends(row, at_stations) for row in rows])
    if at_stations:
        steps = list(_from_place_to_place(steps, notes))
    for step in steps:
        if not step.from_node or not step.to_node:
            notes.count("left out, as the events of the move do not name both its ends", step.line)
    return [step for step in steps if step.from_node and step.to_node]


def steps_stay_in_place(rows: Sequence[SourceRow]) -> bool:
    """Whether most steps end at the place where they began, as work at a station does and a move does not."""
    ordered = sorted(rows, key=lambda row: (row.owner, row.event_at, row.event in _OPENING, row.event))
    stays = [
        last.node_id == row.node_id
        for last, row in pairwise(ordered)
        if last.owner == row.owner
        and last.event in _OPENING
        and row.event == COMPLETED
        and last.node_id
        and row.node_id
    ]
    return 2 * sum(stays) >= len(stays)


def _with_ends(row: SourceRow, at_stations: bool) -> SourceRow:
    if not row.node_id:
        return row
    if row.event in _OPENING and not at_stations:
        return row._replace(from_node=row.node_id)
    return row._replace(to_node=row.node_id)


def _steps(rows: Sequence[SourceRow]) -> list[Leg]:
    steps: list[Leg] = []
    under_way: list[Leg] = []

    def step_of(row: SourceRow) -> Leg | None:
        return next((step for step in reversed(under_way[-_MOST_OPEN:]) if _concerns(row, step)), None)

    def turn(row: SourceRow) -> int:
        """The order of events with equal times: a move ends, then the next is queued, starts and ends."""
        if row.event in _OPENING:
            return 1 + (row.event == "started")
        return 0 if (step := step_of(row)) and step.started_at else 3

    for _, tied in groupby(rows, key=lambda row: row.event_at):
        for row in sorted(tied, key=turn):
            step, column = step_of(row), _OPENING.get(row.event or "", "completed_at")
            if step and row.event in _OPENING and (step.started_at or getattr(step, column)):
                # For a command, a second start only resumes the move. For a carrier, it begins a new move,
                # and the end of the previous one was never logged.
                if row.command_id:
                    continue
                under_way.remove(step)
                step = None
            if step is None:
                if row.event not in _OPENING and row.command_id and steps and _ends_again(row, steps[-1]):
                    continue
                step = Leg(row.line, row.command_id, row.seq, None, None)
                steps.append(step)
                under_way.append(step)
            setattr(step, column, row.event_at)
            step.from_node, step.to_node = step.from_node or row.from_node, step.to_node or row.to_node
            step.device = (row.device or step.device) if row.event == "started" else step.device or row.device
            if row.event not in _OPENING:
                step.outcome = (row.outcome or COMPLETED) if row.event == COMPLETED else row.event
                under_way.remove(step)
    return steps


def _concerns(row: SourceRow, step: Leg) -> bool:
    pairs = (row.seq, step.seq), (row.from_node, step.from_node), (row.to_node, step.to_node)
    return all(one is None or other is None or one == other for one, other in pairs)


def _ends_again(row: SourceRow, last: Leg) -> bool:
    """A controller may report both the abort and the end of a transfer."""
    return bool(last.completed_at) and _concerns(row, last)


def _from_place_to_place(steps: list[Leg], notes: Notes) -> Iterator[Leg]:
    here = None
    for step in sorted(steps, key=lambda step: step.when):
        if here is None:
            notes.count("at a first place, which starts a route but is not a move", step.line)
        elif here == step.to_node:
            notes.count("at the same place as the step before, which is not a move", step.line)
        else:
            step.from_node = here
            yield step
        here = step.to_node or here
