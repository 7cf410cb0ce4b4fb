"""One command's or carrier's visits, as the legs between them."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.shapes.legs import Leg
from fabroute.storage.ingest.reshaping import SourceRow


def legs_from_visits(
    rows: Sequence[SourceRow],
    has_both_times: bool,
    gap: int,
    notes: Notes,
    refuse: Callable[[int, str], None],
) -> list[Leg]:
    """The stay at a place is the wait for the leg that leaves it."""
    is_numbered = all(row.command_id and row.seq is not None for row in rows)
    stays: list[SourceRow] = []
    for row in sorted(rows, key=lambda row: row.seq or 0) if is_numbered else rows:
        last = stays[-1] if stays else None
        if last and is_numbered and last.seq == row.seq and not _is_same(last, row):
            refuse(row.line, f"it has the command_id and seq of line {last.line}, but another place or time")
        elif last and last.node_id == row.node_id:
            stays[-1] = row._replace(
                arrived_at=last.arrived_at or row.arrived_at, departed_at=row.departed_at or last.departed_at
            )
        else:
            stays.append(row)
    if len(stays) == 1:
        notes.count("with the only visit of a command or carrier, which is no move", stays[0].line)
    legs = []
    for here, there in pairwise(stays):
        queued, started, completed = here.arrived_at, here.departed_at, there.arrived_at or there.departed_at
        if not has_both_times:
            queued, started = None, queued or started
        elif queued and started and not here.command_id and started - queued > gap:
            # It was stored or worked on, and then sent on by a new command.
            queued = None
        seq = here.seq if is_numbered else None
        legs.append(
            Leg(
                here.line,
                here.command_id,
                seq,
                here.node_id,
                there.node_id,
                here.device,
                queued,
                started,
                completed,
            )
        )
    return legs


def _is_same(one: SourceRow, other: SourceRow) -> bool:
    pairs = (
        (one.node_id, other.node_id),
        (one.arrived_at, other.arrived_at),
        (one.departed_at, other.departed_at),
    )
    return all(not first or not second or first == second for first, second in pairs)
