"""Finding unmapped columns that would change what the rows mean."""

from collections.abc import Iterator, Sequence
from statistics import median

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.judging.statuses import Statuses
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.questions import Question, mapping
from fabroute.jobs.importer.shapes.code_words import meaning_of, names_a_status
from fabroute.jobs.importer.shapes.head import Head
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.samples import Look
from fabroute.jobs.importer.shapes.suggestions import (
    Offer,
    is_edit,
    is_mostly_filled,
    pair_by_name,
    usual_moment,
)
from fabroute.jobs.importer.shapes.vocabulary import ATTRIBUTES, LOGGING, words_of
from fabroute.server.routing.records import DAY, SECOND

# For each shape, the times that it may be missing. An entry is: the time's column, the columns that make it
# unnecessary, the times that precede it, and the times that follow it.
_OF_A_LEG = (
    ("started_at", ("duration", "queue_duration"), ("queued_at", "decided_at"), ("completed_at",)),
    ("queued_at", ("decided_at", "queue_duration"), (), ("started_at",)),
)
_SLOTS = {
    "edge_traversal": _OF_A_LEG,
    "legs": _OF_A_LEG,
    "history": (("completed_at", ("duration",), ("started_at", "queued_at", "decided_at"), ()), *_OF_A_LEG),
    "visits": (
        ("departed_at", ("duration",), ("arrived_at",), ()),
        ("arrived_at", ("duration",), (), ("departed_at",)),
    ),
    "closure": (("ends_at", ("duration",), ("starts_at",), ()),),
}
_OR_IGNORE = "If it is not, name it with --ignore."


def open_question(
    head: Head, header: Header, left: Sequence[Offer], options: ImportOptions
) -> Question | None:
    """The first question about an unmapped column, if any. Its answer may settle the others."""
    statuses = Statuses(head, header, options)
    singles = sorted(
        (offer for offer in left if len(offer.at) == 1), key=lambda one: not names_a_status(one.name)
    )

    def questions() -> Iterator[Question | None]:
        yield from _times(head, header, left)
        yield from _cancellation(header, singles)
        yield from _carriers(head, header, singles)
        yield from statuses.of_placed()
        yield from map(statuses.of_left_over, singles)

    return next(filter(None, questions()), None)


def _times(head: Head, header: Header, left: Sequence[Offer]) -> Iterator[Question]:
    """Ask about an unmapped time that fits where the shape is missing one."""
    for column, others, earlier, later in _SLOTS.get(header.shape.name, ()):
        after, before = (next(filter(header.places.__contains__, side), None) for side in (earlier, later))
        if not header.places.keys().isdisjoint((column, *others)) or not (before if later else after):
            continue
        fitting = [
            offer
            for offer in left
            if (after is None or _is_beside(head, header, offer, after, 1))
            and (before is None or _is_beside(head, header, offer, before, -1))
            and (column == "queued_at" or not _is_about_the_row(offer))
            and meaning_of(offer.name) not in ("aborted", "cancelled")
        ]
        if not fitting:
            continue
        # If no name helps, take the earliest of these times for queued_at, and the latest for a start or an
        # end.
        by_name = pair_by_name(fitting, [column], left).get(column)
        offer = (
            by_name[0]
            if by_name
            else (min if after is None and column != "started_at" else max)(fitting, key=usual_moment)
        )
        if column == "queued_at" and _is_the_commands(head, header, offer):
            yield Question(
                f"{quoted(offer.name)} is an earlier time, but the same for all of a command's legs. "
                "Without it, the wait before a command's first leg is not stored.",
                [("ignore", offer.name)],
            )
        else:
            where = f"before {header.label(before)}" if before else f"after {header.label(after or '')}"
            text = f"{quoted(offer.name)} comes {where}, so it may be its {column}. {_OR_IGNORE}"
            yield Question(text, [mapping(offer.name, column)])


def _is_about_the_row(offer: Offer) -> bool:
    """Whether the column's name suggests a logging time or a planned time, not an actual one."""
    return is_edit(offer) or not words_of(offer.name).isdisjoint(ATTRIBUTES | LOGGING)


def _is_beside(head: Head, header: Header, offer: Offer, column: str, side: int) -> bool:
    """Whether the offer's times are a little later than the column's or, with a `side` of -1, earlier."""
    sources = header.sources(column)
    own = head.samples[sources[-1]]
    is_closure = header.table == "closure"
    kinds = (Look.TIME | Look.DATE) if is_closure else Look.TIME
    is_time = offer.look & (kinds | Look.COUNT) and (is_closure or Look.DATE not in offer.look)
    is_alike = (len(offer.at) > 1) == (len(sources) > 1) and bool(offer.sample.look & kinds) == bool(
        own.look & kinds
    )
    if not is_time or not is_alike:
        return False
    pairs = zip(offer.sample.moments, own.moments, strict=True)
    steps = [side * (theirs - ours) for theirs, ours in pairs if theirs is not None and ours is not None]
    # Not all of them: clocks differ a little, and a time of day starts again at midnight.
    if sum(step > 0 for step in steps) <= sum(step < 0 for step in steps):
        return False
    return is_closure or median(steps) < DAY / SECOND


def _is_the_commands(head: Head, header: Header, offer: Offer) -> bool:
    values = _by_command(head, header, offer)
    return 0 < len(values) < len(offer.sample.values) and all(len(own) == 1 for own in values.values())


def _cancellation(header: Header, left: Sequence[Offer]) -> Iterator[Question]:
    if "ended_at" in header.shape.columns and "ended_at" not in header.places:
        for offer in left:
            is_named = meaning_of(offer.name) in ("aborted", "cancelled")
            if Look.TIME in offer.look and (
                is_named or not (is_mostly_filled(offer.sample) or _is_about_the_row(offer))
            ):
                text = f"{quoted(offer.name)} may be ended_at, when a command was cancelled. {_OR_IGNORE}"
                # A column that is mostly blank could also be a deadline, so only its name justifies a
                # suggestion.
                answer = [mapping(offer.name, "ended_at")] if is_named else []
                yield Question(text, answer, answer or [("ignore", offer.name)])


def _carriers(head: Head, header: Header, left: Sequence[Offer]) -> Iterator[Question]:
    if header.table != "edge_traversal" or "carrier_id" in header.places:
        return
    for offer, _ in pair_by_name(left, ["carrier_id"], left).values():
        for command, carriers in _by_command(head, header, offer).items():
            if len(carriers) > 1:
                yield Question(
                    f"The command {quoted(command)} has more than one {quoted(offer.name)}. If that is its "
                    f"carrier, the id was used again, and each carrier gets its own command. {_OR_IGNORE}",
                    [mapping(offer.name, "carrier_id"), *[("shape", "legs")] * header.shape.is_table],
                )


def _by_command(head: Head, header: Header, offer: Offer) -> dict[str, set[str]]:
    values: dict[str, set[str]] = {}
    if "command_id" in header.places:
        for row, cell in zip(head.rows, offer.sample.cells, strict=True):
            if cell in offer.sample.distinct:
                values.setdefault(header.cell(row, header.places["command_id"]), set()).add(cell)
    return values
