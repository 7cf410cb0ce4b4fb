"""Guessing which of our columns a site's column is, from its name and values. Guesses are only suggested."""

from collections.abc import Collection, Iterable, Sequence
from difflib import SequenceMatcher
from functools import lru_cache
from itertools import pairwise, permutations
from statistics import median
from typing import NamedTuple

from fabroute.jobs.importer.questions import mapping, typed
from fabroute.jobs.importer.shapes import vocabulary
from fabroute.jobs.importer.shapes.catalog import DURATIONS, LAYOUT, TIMES, RowShape
from fabroute.jobs.importer.shapes.code_words import meaning_of, names_a_status
from fabroute.jobs.importer.shapes.mapping import SiteMap, plain, unit_in_name
from fabroute.jobs.importer.shapes.placing import Sources, is_time_of_day, unmet
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.shapes.vocabulary import words_of
from fabroute.storage.ingest.audit import KNOWN_KINDS

# The score of a pairing, by its evidence: our own name or a mapping, a clear synonym, a possible synonym, or
# the values alone. Only the order matters.
_CERTAIN, _LIKELY, _POSSIBLE, _FITTING = 1.6, 1.0, 0.6, 0.1
_NUDGE = 0.15
# A mapping that scores this much less than the best one ignores too many columns to be suggested.
WORTH_OF_TWO_NAMES = 2 * _LIKELY
_MOST_COLUMNS = 120
_MOST_GUESSES = 5
# These columns are recognised by their values, after the others have been mapped.
_BY_VALUES = ("outcome", "direction")
_ENDS = ("from_node", "to_node", "origin", "destination")
_LOOKS = {
    **dict.fromkeys(TIMES, Look.TIME | Look.COUNT),
    **dict.fromkeys(("starts_at", "ends_at"), Look.TIME | Look.DATE),
    **dict.fromkeys((*DURATIONS, "seconds"), Look.NUMBER | Look.DURATION),
    **dict.fromkeys(("value", "x", "y", "length", "speed", *KNOWN_KINDS), Look.NUMBER),
    **dict.fromkeys(("seq", "priority", "capacity", "servers"), Look.WHOLE),
    **dict.fromkeys(("enabled", "disabled", "relay"), Look.FLAG),
    "crane_down": Look.NUMBER | Look.FLAG,
    "path": Look.PATH,
}


class Offer(NamedTuple):
    """A column of the file that could be mapped, or several together, such as a date and a time."""

    at: tuple[int, ...]
    name: str
    look: Look
    sample: ColumnSample


# Our column, and the positions of theirs.
Pairing = tuple[str, tuple[int, ...]]


class Proposal(NamedTuple):
    shape: RowShape
    score: float
    # The suggested pairings, for columns that were not already mapped.
    added: dict[str, Offer]
    # How many of those pairings are based on a column's name.
    named: int
    lacking: list[str]
    # The columns whose pairing is based on values alone.
    guessed: frozenset[str]
    # The file's columns that remain unmapped.
    left: list[Offer]

    @property
    def pairs(self) -> dict[str, str]:
        return {column: offer.name for column, offer in sorted(self.added.items(), key=lambda one: one[1].at)}


def as_options(pairs: dict[str, str]) -> str:
    return typed(mapping(name, column) for column, name in pairs.items())


def offers_of(names: Sequence[str], samples: Sequence[ColumnSample], site_map: SiteMap) -> list[Offer]:
    singles = _with_counts(
        [
            Offer((place,), name, sample.look, sample)
            for place, (name, sample) in enumerate(zip(names[:_MOST_COLUMNS], samples, strict=False))
            if name and name.isprintable() and not site_map.ignores(name)
        ]
    )
    return [*_dated_clocks(singles), *_ports(singles), *singles]


def propose(
    shape: RowShape, placed: Sources, offers: Sequence[Offer], site_map: SiteMap, barred: Collection[Pairing]
) -> Proposal:
    """Suggest a mapping to this shape. `barred` holds pairings that were tried and gave implausible rows."""
    taken = {place for at in placed.values() for place in at}
    # One date may serve several times of day.
    free = [
        offer for offer in offers if taken.isdisjoint(offer.at[-1:] if Look.TIME in offer.look else offer.at)
    ]
    wanted = [column for column in shape.columns if column not in (*placed, *_BY_VALUES)]
    found = pair_by_name(free, wanted, offers, barred)
    _drop_needless(shape, placed, found, site_map.speed is not None)
    named = len(found)

    def sources() -> Sources:
        return placed | {column: offer.at for column, (offer, _) in found.items()}

    def left() -> list[Offer]:
        used = {place for at in sources().values() for place in at}
        return [offer for offer in free if offer.at[-1] not in used and offer.sample.values]

    for need in unmet(shape, sources(), True):
        if need == ("command_id",):
            # The same rows load as legs, which need no id.
            continue
        allowed = [offer for offer in left() if (need[0], offer.at) not in barred]
        if sources().keys().isdisjoint(need) and (offer := _by_values(need[0], allowed, offers)):
            found[need[0]] = offer, _FITTING
    lacking = list(dict.fromkeys(need[0] for need in unmet(shape, sources(), True)))
    score = _CERTAIN * len(placed) + sum(worth for _, worth in found.values()) - 2 * _CERTAIN * len(lacking)
    added = {column: offer for column, (offer, _) in found.items()}
    guessed = frozenset(list(found)[named:])
    return Proposal(shape, score + _bearing(shape, sources(), left()), added, named, lacking, guessed, left())


def other_guesses(proposal: Proposal, placed: Sources) -> Iterable[dict[str, Offer]]:
    """The proposal's pairings, and variants of those that were guessed from values. The caller tries each."""
    added, guessed = proposal.added, proposal.guessed
    recurring = [
        offer
        for offer in proposal.left
        if Look.NAME in offer.look
        and 1 < len(offer.sample.distinct) < len(offer.sample.values)
        and not names_a_status(offer.name)
        and not all(map(meaning_of, offer.sample.distinct))
    ][:_MOST_GUESSES]
    roles = [column for column in ("command_id", "node_id") if column in guessed]
    ways = [added]
    if {"from_node", "to_node"} <= guessed:
        ways.append(added | {"from_node": added["to_node"], "to_node": added["from_node"]})
    if proposal.shape.name == "legs" and {"command_id", "carrier_id"}.isdisjoint([*added, *placed]):
        owners = [{column: offer} for column in ("command_id", "carrier_id") for offer in recurring]
        return [*ways, *(way | owner for owner in owners for way in ways)]
    if proposal.shape.table == "edge_traversal" and roles:
        choices = permutations([*map(added.__getitem__, roles), *recurring][:_MOST_GUESSES], len(roles))
        return [added | dict(zip(roles, choice, strict=True)) for choice in choices]
    return ways[:1]


def usual_moment(offer: Offer) -> float:
    return median([moment for moment in offer.sample.moments if moment is not None] or [0])


def is_edit(offer: Offer) -> bool:
    """Whether it says when the row was written, and not when anything moved."""
    return not words_of(offer.name).isdisjoint(vocabulary.EDITS)


def repeats(sources: Iterable[tuple[int, ...]], samples: Sequence[ColumnSample]) -> bool:
    """Whether two of the first rows agree in all these columns."""
    rows = list(zip(*(samples[place].cells for at in sources for place in at), strict=True))
    return len(set(rows)) < len(rows)


def is_mostly_filled(sample: ColumnSample) -> bool:
    """Whether most cells are filled.

    Such a column is not our ended_at, which only cancelled commands have.
    """
    return 2 * len(sample.values) > len(sample.cells)


def stray_times(offers: Iterable[Offer]) -> list[Offer]:
    """Columns of times, other than the date of a row's last edit."""
    kept = [offer for offer in offers if not is_edit(offer)]
    counts = [offer for offer in kept if offer.look & (Look.COUNT | Look.CLOCK)]
    # One column of numbers or of clock values is more likely an edge's nominal time.
    return counts * (len(counts) > 1) + [
        offer
        for offer in kept
        if Look.TIME in offer.look
        and (Look.NUMBER not in offer.look or _name_worth(offer.name, "observed_at"))
    ]


def other_ends(offers: Iterable[Offer]) -> list[Offer]:
    """Columns that name where a row leads."""
    return [
        offer for offer in offers if Look.NAME in offer.look and _name_worth(offer.name, "to_node") >= _LIKELY
    ]


def _bearing(shape: RowShape, sources: Sources, left: list[Offer]) -> float:
    """A score adjustment for when the names fit several shapes.

    A log also has a layout table's few columns.
    """
    if shape.name in LAYOUT:
        return -2 * _CERTAIN * bool(stray_times(left) or (shape.name == "node" and other_ends(left)))
    if shape.table == "transport_command" and "command_id" in sources:
        return 2 * _NUDGE
    return -_LIKELY * (shape.name == "closure")


def _drop_needless(
    shape: RowShape, placed: Sources, found: dict[str, tuple[Offer, float]], has_speed: bool
) -> None:
    have = placed.keys() | found.keys()
    for column, others in (
        ("duration", {"started_at", "completed_at"}),
        ("duration", {"arrived_at", "departed_at"}),
        ("queue_duration", {"queued_at", "started_at"}),
        ("node_id", {"from_node", "to_node"}),
        ("disabled", {"enabled"}),
        ("length", {"seconds"}),
        ("speed", {"seconds"}),
    ):
        if others <= have:
            found.pop(column, None)
    if "length" not in have or not ("speed" in have or has_speed):
        found.pop("length", None)
        found.pop("speed", None)
    if shape.name == "events" and not {"from_node", "to_node"} <= have:
        found.pop("from_node", None)
        found.pop("to_node", None)


def pair_by_name(
    free: Sequence[Offer], columns: Sequence[str], offers: Sequence[Offer], barred: Collection[Pairing] = ()
) -> dict[str, tuple[Offer, float]]:
    ranked = [
        (_worth(offer, column, offers), column, offer)
        for column in columns
        for offer in free
        if (column, offer.at) not in barred
    ]
    found: dict[str, tuple[Offer, float]] = {}
    taken: set[int] = set()
    for worth, column, offer in sorted(ranked, key=lambda entry: -entry[0]):
        own = offer.at[-1:] if column in TIMES else offer.at
        if worth >= _POSSIBLE and column not in found and taken.isdisjoint(own):
            found[column] = offer, worth
            taken.update(own)
    return found


def _worth(offer: Offer, column: str, offers: Sequence[Offer]) -> float:
    if offer.sample.values and not offer.look & _LOOKS.get(column, Look.NAME):
        return 0
    if len(offer.at) > 1 and column not in (*TIMES, *_ENDS, "node_id"):
        return 0
    words, values = words_of(offer.name), offer.sample.distinct
    worth = _name_worth(offer.name.rpartition("+")[2] if len(offer.at) > 1 else offer.name, column)
    if not values:
        is_time = not words.isdisjoint(vocabulary.WORDS["observed_at"][0] | {"at", "dt"})
        return worth if worth >= _LIKELY and is_time == (column in TIMES) else 0
    if column == "ended_at" and is_mostly_filled(offer.sample) and not words & {"cancel", "abort"}:
        return 0
    if column == "event":
        stages = {*vocabulary.likely_stages(values).values()} if len(values) <= 50 else set()
        return worth + _LIKELY if "completed" in stages and stages & {"queued", "started"} else worth / 2
    if column in (*DURATIONS, "seconds") and worth:
        says_unit = unit_in_name(offer.name) or Look.DURATION in offer.look
        is_length = says_unit or not words.isdisjoint(vocabulary.LENGTHS | {"time"})
        return worth + _NUDGE * (column == "queue_duration") * 2 if is_length else 0
    if len(offer.at) > 1 and column not in TIMES:
        # A device and a port with no direction are where the row starts.
        is_plain = words.isdisjoint(vocabulary.DIRECTIONS)
        if column in ("from_node", "origin") and is_plain:
            worth = _LIKELY * any(
                len(other.at) > 1 and _name_worth(other.name, "to_node") for other in offers
            )
        return worth and worth + _LIKELY
    if column in _ENDS and worth:
        return worth + _NUDGE * _shares_values(offer, offers)
    return worth


@lru_cache(maxsize=16_384)
def _name_worth(name: str, column: str) -> float:
    words, ours = words_of(name), plain(column)
    if not words:
        return 0
    likeness = SequenceMatcher(None, plain(name), ours)
    if (likeness.quick_ratio() >= 0.85 and likeness.ratio() >= 0.85 and not words & {"at"}) or plain(
        name
    ) == ours:
        return _CERTAIN - _NUDGE
    if column == "carrier_type":
        return _LIKELY * bool(words & vocabulary.WORDS["carrier_id"][0] and words & {"type", "kind", "class"})
    strong, weak = vocabulary.WORDS.get(column, (frozenset(), frozenset()))
    if words.isdisjoint(strong) and (words.isdisjoint(weak) or (column == "command_id" and words - weak)):
        return 0
    worth = (_LIKELY if words & strong else _POSSIBLE) + _NUDGE * bool(words & vocabulary.IDS)
    if column in TIMES:
        return worth - 2 * _NUDGE * bool(words & vocabulary.ATTRIBUTES)
    if column in (*KNOWN_KINDS, *DURATIONS, "seconds", "length", "speed", "value", "kind", "event"):
        return worth
    is_end = column in ("node_id", "device") and words & vocabulary.DIRECTIONS
    return 0 if is_end or words & (vocabulary.ATTRIBUTES | vocabulary.LENGTHS) else worth


def _by_values(column: str, left: Sequence[Offer], offers: Sequence[Offer]) -> Offer | None:
    """Guess a required column from the values, when no name suggests it."""
    fitting = [offer for offer in left if offer.look & _LOOKS.get(column, Look.NAME)]
    if column in TIMES:
        times = sorted(fitting, key=usual_moment, reverse=column == "completed_at")
        return min(times, key=lambda offer: (Look.DATE in offer.look, is_edit(offer)), default=None)
    if column in _ENDS:
        return next((offer for offer in fitting if _shares_values(offer, offers)), None)
    if column == "command_id":
        fitting = [offer for offer in fitting if len(offer.sample.distinct) < len(offer.sample.values)]
    if column in ("node_id", "command_id"):
        return next((offer for offer in fitting if not offer.look & (Look.TIME | Look.DATE)), None)
    return fitting[0] if column in ("value", "waiting") and len(fitting) == 1 else None


def _shares_values(offer: Offer, offers: Sequence[Offer]) -> bool:
    """Whether another column has many of the same values, as the two ends of legs do."""
    own = offer.sample.distinct
    return Look.FLAG not in offer.look and any(
        Look.NAME in other.look
        and other.at[-1] != offer.at[-1]
        and 4 * len(own & other.sample.distinct) >= len(own)
        for other in offers
    )


def _dated_clocks(singles: Sequence[Offer]) -> Iterable[Offer]:
    dates = [offer for offer in singles if Look.DATE in offer.look] or _split_date(singles)
    for clock in (offer for offer in singles if dates and offer.at[0] not in dates[0].at):
        words = words_of(clock.name)
        if Look.CLOCK in clock.look or (is_time_of_day(clock.sample) and _is_bare_clock(clock, words)):
            date = max(
                dates, key=lambda date: (len(words & words_of(date.name)), date.at < clock.at, date.at)
            )
            yield Offer((*date.at, *clock.at), f"{date.name}+{clock.name}", Look.TIME, clock.sample)


def _is_bare_clock(offer: Offer, words: frozenset[str]) -> bool:
    is_named = not words.isdisjoint(("time", "tm", "at")) and max(map(len, offer.sample.values)) >= 4
    return is_named or Look.COUNT in offer.look


def _split_date(singles: Sequence[Offer]) -> list[Offer]:
    """A year, a month and a day, each in a column."""
    parts = [
        next((one for one in singles if Look.WHOLE in one.look and words_of(one.name) & words), None)
        for words in vocabulary.DATE_PARTS
    ]
    found = [part for part in parts if part]
    if len({part.at for part in found}) < len(parts):
        return []
    at, name = tuple(part.at[0] for part in found), "+".join(part.name for part in found)
    return [Offer(at, name, Look.DATE, found[-1].sample)]


def _with_counts(singles: list[Offer]) -> list[Offer]:
    """In a sheet with no times, mark numbers that may be times: by their name, or as a start and end pair."""
    if any(Look.DATE not in offer.look and offer.look & (Look.TIME | Look.CLOCK) for offer in singles):
        return singles
    numbers = [
        offer
        for offer in singles
        if offer.sample.numbers
        and offer.look & (Look.NUMBER | Look.DATE) == Look.NUMBER
        and words_of(offer.name).isdisjoint(vocabulary.NO_MOMENTS)
    ]
    counts = {one.at for pair in permutations(numbers, 2) if _keep_in_step(*pair) for one in pair}
    for offer in numbers:
        words, steps = (
            words_of(offer.name),
            [later - early for early, later in pairwise(offer.sample.numbers)],
        )
        rises = 3 * sum(step > 1 for step in steps) >= 2 * len(steps) > 0
        if bool(words & vocabulary.STAGES) + bool(words & vocabulary.WHEN) + rises > 1:
            counts.add(offer.at)
    return [one._replace(look=one.look | Look.COUNT) if one.at in counts else one for one in singles]


def _keep_in_step(start: Offer, end: Offer) -> bool:
    """Whether two numeric columns look like start and end times, with the end always a little later."""
    pairs = zip(start.sample.moments, end.sample.moments, strict=True)
    lengths = [last - first for first, last in pairs if first is not None and last is not None]
    spread = max(start.sample.numbers) - min(start.sample.numbers)
    return (
        len(lengths) > 2
        and min(lengths) >= 0
        and median(lengths) > 1
        and 2 * (max(lengths) - min(lengths)) < spread
        and 2 * len(start.sample.distinct & end.sample.distinct) < len(start.sample.distinct)
    )


def _ports(singles: Sequence[Offer]) -> Iterable[Offer]:
    for device, port in permutations(singles, 2):
        first, second = words_of(device.name), words_of(port.name)
        if (
            first & vocabulary.DEVICES
            and second & vocabulary.PORTS
            and not first & (vocabulary.PORTS | vocabulary.ATTRIBUTES)
            and not second & vocabulary.ATTRIBUTES
            and first & vocabulary.DIRECTIONS == second & vocabulary.DIRECTIONS
            # Unless the port's name has the device's in it already.
            and not all(
                map(
                    lambda part, whole: whole.startswith(part) and whole != part,
                    device.sample.cells,
                    port.sample.cells,
                )
            )
        ):
            yield Offer((*device.at, *port.at), f"{device.name}+{port.name}", Look.NAME, port.sample)
