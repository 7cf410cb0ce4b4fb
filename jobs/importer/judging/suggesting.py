"""Finding a sheet's header. If its names are not enough, the error suggests the likeliest flags."""

import re
from dataclasses import replace

from fabroute.jobs.importer.formats.matrix import Matrix, find_matrix
from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.judging.attempt import Attempt, tried
from fabroute.jobs.importer.judging.in_words import in_words
from fabroute.jobs.importer.judging.left_over import open_question
from fabroute.jobs.importer.judging.plausibility import merit
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.questions import Question, mapping
from fabroute.jobs.importer.shapes.catalog import LAYOUT, RowShape
from fabroute.jobs.importer.shapes.head import Head
from fabroute.jobs.importer.shapes.header import HEADER_WITHIN, REQUIRED, Header, NoShape, NoTable
from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.jobs.importer.shapes.nearest_shape import ShapeChoice
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.shapes.suggestions import (
    WORTH_OF_TWO_NAMES,
    Offer,
    Pairing,
    Proposal,
    other_guesses,
)
from fabroute.jobs.importer.shapes.vocabulary import TOTALS, words_of
from fabroute.storage.errors import FabrouteError

_MOST_PROPOSALS = 16
_LONGEST_COVER = 15
_MOVES = ("edge_traversal", "transport_command")
# An alternative guess must score this much more than the guess from the order of the columns.
_CLEARLY = 0.1
_UNDECODED = re.compile("[\udc80-\udcff]")
_SECS_MESSAGE = re.compile(r"\bS ?[0-9]{1,3} ?F ?[0-9]{1,3}(?![0-9])")
_SECS_ITEM = re.compile(r"^\s*<?(?:L|A|B|[UIF][1248])\b\s*[\[,\"'0-9]", re.MULTILINE)


def find_header(sheet: Sheet, site_map: SiteMap, options: ImportOptions | None = None) -> Header:
    options = replace(options or ImportOptions(), site_map=site_map)
    head = Head(sheet, site_map)
    choice = ShapeChoice(head.names, head.samples, site_map)
    shape = choice.settled()
    # The corner of a matrix may well say node_id.
    if (shape is None or shape.name in ("node", "device")) and (matrix := find_matrix(sheet)):
        raise _matrix_question(matrix)
    if shape is None:
        raise _unsettled(head, choice, options)
    try:
        header = head.header(shape, choice.sources[shape.name], site_map)
        if (
            _is_summary(head)
            and shape.name != site_map.shape
            and {*header.places} == {*shape.required}
            and shape.name in LAYOUT
        ):
            raise NoTable(f"it looks like a summary. If it is {shape.meaning}, add: --shape {shape.name}")
        if question := open_question(head, header, choice.left_over(shape), options):
            raise question
    except Question as question:
        attempt = tried(head, options, shape, [])
        if attempt.doubt or not question.flags:
            raise NoShape(f"{head.place}{question.text}") from None
        opening = f"{head.place}it looks like {shape.name} ({shape.meaning}), but needs more options."
        raise _suggestion(opening, attempt, options) from None
    for column in header.places:
        site_map.heed(header.their_name(column), column)
        sources = header.sources(column)
        for date in (sources[:1], sources[:3]):
            site_map.heed("+".join(header.names[place] for place in date), "date")
    return replace(header, likely=_also_likely(head, choice, shape, options)) if header.ignored else header


def _also_likely(head: Head, choice: ShapeChoice, shape: RowShape, options: ImportOptions) -> dict[str, str]:
    """Likely mappings for ignored columns. They are optional, so the sheet loads without them."""
    pairs = choice.proposal(shape.name).pairs
    flags = [mapping(name, column) for column, name in pairs.items()]
    attempt = tried(head, options, shape, flags) if flags else None
    return pairs if attempt and not attempt.doubt and not attempt.questions else {}


def _matrix_question(matrix: Matrix) -> NoShape:
    units = " They may be seconds, minutes, mm or m." * (not matrix.has_only_links)
    return NoShape(
        f"line {matrix.line}: it looks like a from/to matrix. Each filled cell would be an edge, with its "
        f"{'end' if matrix.is_turned else 'start'} named at the left. Say what the cells hold.{units}",
        [("matrix", "links" if matrix.has_only_links else "seconds")],
    )


def _unsettled(head: Head, choice: ShapeChoice, options: ImportOptions) -> FabrouteError:
    nearest, names = choice.nearest(), head.names
    if any(map(_UNDECODED.search, names)) and (nearest.lacking or not nearest.named):
        return FabrouteError(f"{head.place}the header cannot be read: {head.sheet.undecodable}.")
    is_data = any(ColumnSample([name]).look & (Look.TIME | Look.DATE) for name in names[:40])
    is_unknown = not any(choice.sources.values()) and nearest.named < 2
    has_no_names = is_unknown and (is_data or nearest.lacking or _SECS_MESSAGE.search(" ".join(names)))
    if _SECS_MESSAGE.search(text := head.text()) and (has_no_names or _SECS_ITEM.search(text)):
        return FabrouteError(
            "it is a log of SECS messages, whose reports differ from site to site. "
            "Export the MCS's table of events or of transfer history as CSV."
        )
    shown = ", ".join(quoted(name) for name in names[:40] if name)
    refusal = NoShape if _holds_a_table(head, nearest) else NoTable
    looks = [sample.look for sample in head.samples]
    if nearest.lacking or nearest.shape.name in LAYOUT:
        clocks = sum(Look.CLOCK in look for look in looks)
        if clocks > 1 and not is_data and not any(look & (Look.DATE | Look.TIME) for look in looks):
            return NoShape(
                f"{head.place}no time can be read, as it has times of day but no date. "
                f"Columns found: {shown}. Export it with its dates. If it is not a log, name its --shape."
            )
    if is_unknown and (is_data or nearest.lacking or nearest.shape.name in LAYOUT):
        return refusal(
            f"no column of fabroute's is named in the first {HEADER_WITHIN} lines. "
            f"{f'Line {head.line}' if head.line else 'It'} has {shown}. "
            "Add a header row, or name its columns with --map THEIRS=OURS. "
            + " ".join(f"{table} needs {', '.join(columns)}." for table, columns in REQUIRED.items())
        )
    if nearest.shape.name in LAYOUT and _is_summary(head) and not options.site_map.shape:
        return NoTable(
            f"it looks like a summary. If it is {nearest.shape.meaning}, pass --shape {nearest.shape.name}."
        )
    attempt = None if nearest.lacking else _best(head, choice, options)
    shape, doubt = attempt.shape if attempt else nearest.shape, choice.doubt()
    missing = choice.missing(shape)
    why = f"has no column {', '.join(missing)}" if missing else doubt or "not all of its columns are named"
    aside = f" It is not loaded as it stands: {doubt}." if missing and doubt else ""
    opening = (
        f"{head.place}it looks like {shape.name} ({shape.meaning}), but {why}.{aside} Columns found: {shown}."
    )
    if attempt and not attempt.doubt:
        return _suggestion(opening, attempt, options)
    if attempt and attempt.doubt:
        reason = f"The likeliest mapping gives implausible rows: {attempt.doubt.sentence}."
    else:
        times = " No time can be read in it." * any(column.endswith("_at") for column in nearest.lacking)
        reason = f"No column looks like its {' or '.join(nearest.lacking or missing)}.{times}"
    return (NoShape if attempt else refusal)(f"{opening}\n{reason} Name its columns with --map THEIRS=OURS.")


def _best(head: Head, choice: ShapeChoice, options: ImportOptions) -> Attempt | None:
    """Try mappings, likeliest names first. Return the first plausible one, or else the first that failed."""
    waiting = [(proposal, frozenset[Pairing]()) for proposal in choice.ranked()]
    least, failed, seen = waiting[0][0].score - WORTH_OF_TWO_NAMES, list[Attempt](), set[tuple[object, ...]]()
    while waiting and len(failed) < _MOST_PROPOSALS:
        proposal, barred = waiting.pop(0)
        pairings = (proposal.shape.name, *sorted(proposal.pairs.items()))
        is_nameless_list = (
            proposal.shape.name in LAYOUT and not proposal.named and not choice.sources[proposal.shape.name]
        )
        if proposal.lacking or proposal.score < least or pairings in seen or is_nameless_list:
            continue
        seen.add(pairings)
        attempt = _best_guess(head, choice, proposal, options)
        if not attempt.doubt:
            # Reject a mapping that passes only because it ignores the time columns that made an earlier one
            # fail.
            if all(
                attempt.times >= other.times for other in failed if other.doubt and other.doubt.name != "rows"
            ):
                return attempt
            continue
        failed.append(attempt)
        # If the rows looked like moves, do not go on to try them as telemetry or closures.
        if proposal.shape.table in _MOVES:
            waiting = [entry for entry in waiting if entry[0].shape.table in _MOVES]
        for column in filter(proposal.added.__contains__, attempt.doubt.columns):
            without = barred | {(column, proposal.added[column].at)}
            waiting.append((choice.proposal(proposal.shape.name, without), without))
        waiting.sort(key=lambda entry: -round(entry[0].score, 6))
    return failed[0] if failed else None


def _best_guess(head: Head, choice: ShapeChoice, proposal: Proposal, options: ImportOptions) -> Attempt:
    def with_pairs(added: dict[str, Offer]) -> Attempt:
        pairs = proposal._replace(added=added).pairs
        flags = [mapping(name, column) for column, name in pairs.items()]
        # A date from three columns is offered with its year first.
        if not options.date_order and any(len(offer.at) > 2 for offer in added.values()):
            flags.append(("date-order", "ymd"))
        return tried(head, options, proposal.shape, flags)

    best, *others = map(with_pairs, other_guesses(proposal, choice.sources[proposal.shape.name]))
    for attempt in others:
        if not attempt.doubt and (
            best.doubt or merit(attempt.rows, options.gap) > merit(best.rows, options.gap) + _CLEARLY
        ):
            best = attempt
    return best


def _suggestion(opening: str, attempt: Attempt, options: ImportOptions) -> NoShape:
    told = in_words(attempt.table, attempt.rows, options.zone, is_dated=False) if not attempt.is_open else []
    lines = [
        opening,
        *(text[0].upper() + text[1:] for text in attempt.questions),
        *["With the flags below, it would begin:"] * bool(told),
    ]
    return NoShape("\n".join([*lines, *(f"  {sentence}" for sentence in told)]), attempt.flags)


def _holds_a_table(head: Head, nearest: Proposal) -> bool:
    """Whether the sheet holds a table. A cover or a note does not, and is skipped if other sheets load."""
    if head.sheet.form != "xlsx" and not (head.sheet.name or "").lower().endswith(".txt"):
        return True
    if len(head.rows) < 2 or len(head.names) < 2 or _is_summary(head):
        return False
    has_times = any(sample.look & (Look.TIME | Look.CLOCK) for sample in head.samples)
    return has_times or len(head.rows) > _LONGEST_COVER or "to_node" in nearest.added


def _is_summary(head: Head) -> bool:
    """A workbook often has a pivot table beside its data."""
    return head.sheet.form == "xlsx" and any(words_of(name) & TOTALS for name in head.names)
