"""One command's or carrier's visits, as the legs between them."""

from collections.abc import Sequence
from itertools import pairwise

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.shapes.legs import Leg
from fabroute.jobs.moments import show_duration
from fabroute.server.routing.records import SECOND
from fabroute.storage.ingest.reshaping import SourceRow


def legs_from_visits(
    rows: Sequence[SourceRow],
    has_both_times: bool,
    gap: int,
    longest: int | None,
    notes: Notes,
    faults: list[tuple[int, str]],
) -> list[Leg]:
    """Make a leg from each pair of visits. The stay is its wait. A step longer than `longest` is left out."""
    is_numbered = all(row.command_id and row.seq is not None for row in rows)
    stays: list[SourceRow] = []
    for row in sorted(rows, key=lambda row: row.seq or 0) if is_numbered else rows:
        if not has_both_times:
            # A carrier that is seen twice at one place has stayed there in between.
            seen = row.arrived_at or row.departed_at
            row = row._replace(arrived_at=seen, departed_at=seen)
        last = stays[-1] if stays else None
        if last and is_numbered and last.seq == row.seq and not _is_same(last, row):
            why = f"it has the command_id and seq of line {last.line}, but another place or time"
            faults.append(
                (
                    row.line,
                    f"{why}. Was the id {quoted(row.command_id)} used again? Then --ignore the seq column",
                )
            )
        elif last and last.node_id == row.node_id:
            stays[-1] = row._replace(
                arrived_at=last.arrived_at or row.arrived_at, departed_at=row.departed_at or last.departed_at
            )
        else:
            stays.append(row)
    if len(stays) == 1:
        notes.count("with the only visit of a command or carrier, which is not a move", stays[0].line)
    legs = []
    for here, there in pairwise(stays):
        queued, started, completed = here.arrived_at, here.departed_at, there.arrived_at or there.departed_at
        hides_stay = not started or (not has_both_times and queued == started)
        # Between a carrier's commands, most steps may be stays, so the usual step says nothing.
        limit = longest and (gap if hides_stay and not here.command_id else longest)
        if limit and completed and abs(completed - (started or queued or completed)) > limit:
            notes.count(
                f"more than {show_duration(limit / SECOND)} after the visit before. That step is left "
                "out, as it holds a stay or starts another trip; a longer --gap keeps it",
                there.line,
            )
            continue
        # After a long stay, it was stored or worked on, and then sent on by a new command.
        if started and queued and (hides_stay or (not here.command_id and started - queued > gap)):
            queued = None
        ends = here.node_id, there.node_id
        legs.append(
            Leg(
                here.line,
                here.command_id,
                here.seq,
                *ends,
                here.device,
                queued,
                started,
                completed,
                there.outcome,
            )
        )
    if not is_numbered or len(legs) < len(stays) - 1:
        for leg in legs:
            leg.seq = None
    return legs


def _is_same(one: SourceRow, other: SourceRow) -> bool:
    pairs = (
        (one.node_id, other.node_id),
        (one.arrived_at, other.arrived_at),
        (one.departed_at, other.departed_at),
    )
    return all(not first or not second or first == second for first, second in pairs)
