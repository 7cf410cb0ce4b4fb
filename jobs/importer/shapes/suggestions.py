"""Which of our columns a site's column probably is, by its name and its values. Offered, never applied."""

import shlex
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

from fabroute.jobs.importer.shapes import vocabulary
from fabroute.jobs.importer.shapes.catalog import DURATIONS, LAYOUT, TIMES, RowShape
from fabroute.jobs.importer.shapes.mapping import plain, unit_in_name
from fabroute.jobs.importer.shapes.placing import Sources, is_time_of_day, unmet
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.shapes.vocabulary import words_of
from fabroute.storage.ingest.audit import KNOWN_KINDS

# What a pairing is worth: by our own name or a mapping, by a word that means it, by one that may, and by
# its values alone. Only the order matters.
_CERTAIN, _LIKELY, _POSSIBLE, _FITTING = 1.6, 1.0, 0.6, 0.1
_NUDGE = 0.15
_MOST_COLUMNS = 120
_ENDS = ("from_node", "to_node", "origin", "destination")
_LOOKS = {
    **dict.fromkeys(TIMES, Look.TIME),
    **dict.fromkeys((*DURATIONS, "seconds"), Look.NUMBER | Look.DURATION),
    **dict.fromkeys(("value", "x", "y", *KNOWN_KINDS), Look.NUMBER),
    **dict.fromkeys(("seq", "priority", "capacity", "servers"), Look.WHOLE),
    **dict.fromkeys(("enabled", "disabled", "relay"), Look.FLAG),
    "crane_down": Look.NUMBER | Look.FLAG,
    "path": Look.PATH,
}


class Offer(NamedTuple):
    """One of their columns, or two that belong together."""

    at: tuple[int, ...]
    name: str
    look: Look
    sample: ColumnSample


class Proposal(NamedTuple):
    shape: RowShape
    score: float
    # Beyond the columns that were placed already.
    added: dict[str, Offer]
    # How many of those go by a name.
    named: int
    lacking: list[str]

    @property
    def pairs(self) -> dict[str, str]:
        return {column: offer.name for column, offer in sorted(self.added.items(), key=lambda one: one[1].at)}


def as_options(pairs: dict[str, str]) -> str:
    return " ".join(f"--map {shlex.quote(f'{name}={column}')}" for column, name in pairs.items())


def offers_of(names: Sequence[str], samples: Sequence[ColumnSample]) -> list[Offer]:
    singles = [
        Offer((place,), name, sample.look, sample)
        for place, (name, sample) in enumerate(zip(names[:_MOST_COLUMNS], samples, strict=False))
        if name and name.isprintable()
    ]
    return [*_dated_clocks(singles), *_ports(singles), *singles]


def propose(
    shape: RowShape, placed: Sources, offers: Sequence[Offer], samples: Sequence[ColumnSample]
) -> Proposal:
    taken = {place for at in placed.values() for place in at}
    # One date may serve several times of day.
    free = [
        offer for offer in offers if taken.isdisjoint(offer.at[-1:] if Look.TIME in offer.look else offer.at)
    ]
    found = pair_by_name(free, [column for column in shape.columns if column not in placed], offers)
    _drop_needless(shape, placed, found)
    named = len(found)

    def sources() -> Sources:
        return placed | {column: offer.at for column, (offer, _) in found.items()}

    def left() -> list[Offer]:
        used = {at[-1] for at in sources().values()}
        return [offer for offer in free if offer.at[-1] not in used and offer.sample.values]

    for need in unmet(shape, sources(), True):
        if need == ("command_id",):
            # The same rows load as legs, which need no id.
            continue
        if sources().keys().isdisjoint(need) and (offer := _by_values(need[0], left(), offers)):
            found[need[0]] = offer, _FITTING
    # Where no name gave the end, none will give the start.
    is_guessed = "completed_at" in found and found["completed_at"][1] == _FITTING
    if is_guessed and "started_at" not in sources() and (offer := _by_values("started_at", left(), offers)):
        found["started_at"] = offer, _FITTING
    lacking = list(dict.fromkeys(need[0] for need in unmet(shape, sources(), True)))
    score = _CERTAIN * len(placed) + sum(worth for _, worth in found.values()) - 2 * _CERTAIN * len(lacking)
    score += _bearing(shape, sources(), left(), samples)
    return Proposal(shape, score, {column: offer for column, (offer, _) in found.items()}, named, lacking)


def repeats(sources: Iterable[tuple[int, ...]], samples: Sequence[ColumnSample]) -> bool:
    """Whether two of the first rows agree in all these columns."""
    rows = list(zip(*(samples[place].cells for at in sources for place in at), strict=True))
    return len(set(rows)) < len(rows)


def is_mostly_filled(sample: ColumnSample) -> bool:
    """Our ended_at is not: it is for a command that was cancelled, where a site's is often for any."""
    return 2 * len(sample.values) > len(sample.cells)


def stray_times(offers: Iterable[Offer]) -> list[Offer]:
    """Columns of times, other than the date of a row's last edit."""
    return [
        offer
        for offer in offers
        if Look.TIME in offer.look
        and words_of(offer.name).isdisjoint(vocabulary.EDITS)
        and (Look.NUMBER not in offer.look or _name_worth(offer.name, "observed_at"))
    ]


def other_ends(offers: Iterable[Offer]) -> list[Offer]:
    """Columns that name where a row leads."""
    return [
        offer for offer in offers if Look.NAME in offer.look and _name_worth(offer.name, "to_node") >= _LIKELY
    ]


def _bearing(shape: RowShape, sources: Sources, left: list[Offer], samples: Sequence[ColumnSample]) -> float:
    """What the rows as a whole say for or against a shape."""
    if shape.name in LAYOUT:
        return -2 * _CERTAIN * bool(stray_times(left) or (shape.name == "node" and other_ends(left)))
    if shape.table == "transport_command" and "command_id" in sources:
        return -4 * _CERTAIN if repeats([sources["command_id"]], samples) else 2 * _NUDGE
    return -_LIKELY * (shape.name == "closure")


def _drop_needless(shape: RowShape, placed: Sources, found: dict[str, tuple[Offer, float]]) -> None:
    have = placed.keys() | found.keys()
    for column, others in (
        ("duration", {"started_at", "completed_at"}),
        ("duration", {"arrived_at", "departed_at"}),
        ("queue_duration", {"queued_at", "started_at"}),
        ("node_id", {"from_node", "to_node"}),
        ("disabled", {"enabled"}),
    ):
        if others <= have:
            found.pop(column, None)
    if shape.name == "events" and not {"from_node", "to_node"} <= have:
        found.pop("from_node", None)
        found.pop("to_node", None)


def pair_by_name(
    free: Sequence[Offer], columns: Sequence[str], offers: Sequence[Offer]
) -> dict[str, tuple[Offer, float]]:
    ranked = [(_worth(offer, column, offers), column, offer) for column in columns for offer in free]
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
    if column == "enabled" and {value.lower() for value in values} <= {"on", "off"}:
        worth = max(worth, _POSSIBLE)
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
    if column in (*KNOWN_KINDS, *DURATIONS, "seconds", "value", "kind", "event"):
        return worth
    is_end = column in ("node_id", "device") and words & vocabulary.DIRECTIONS
    return 0 if is_end or words & (vocabulary.ATTRIBUTES | vocabulary.LENGTHS) else worth


def _by_values(column: str, left: Sequence[Offer], offers: Sequence[Offer]) -> Offer | None:
    """For a column that must be there, though no name suggests it."""
    fitting = [offer for offer in left if offer.look & _LOOKS.get(column, Look.NAME)]
    if column in TIMES:
        return fitting[-1 if column == "completed_at" else 0] if fitting else None
    if column in _ENDS:
        return next((offer for offer in fitting if _shares_values(offer, offers)), None)
    if column == "command_id":
        fitting = [offer for offer in fitting if len(offer.sample.distinct) < len(offer.sample.values)]
    if column in ("node_id", "command_id"):
        return next((offer for offer in fitting if not offer.look & (Look.TIME | Look.DATE)), None)
    return fitting[0] if column in ("value", "waiting") and len(fitting) == 1 else None


def _shares_values(offer: Offer, offers: Sequence[Offer]) -> bool:
    """Where one leg ends, another starts."""
    own = offer.sample.distinct
    return Look.FLAG not in offer.look and any(
        Look.NAME in other.look
        and other.at[-1] != offer.at[-1]
        and 4 * len(own & other.sample.distinct) >= len(own)
        for other in offers
    )


def _dated_clocks(singles: Sequence[Offer]) -> Iterable[Offer]:
    dates = [offer for offer in singles if Look.DATE in offer.look]
    for clock in singles if dates else ():
        words = words_of(clock.name)
        if Look.CLOCK in clock.look or (is_time_of_day(clock.sample) and _is_packed_clock(clock, words)):
            date = max(
                dates, key=lambda date: (len(words & words_of(date.name)), date.at < clock.at, date.at)
            )
            yield Offer((*date.at, *clock.at), f"{date.name}+{clock.name}", Look.TIME, clock.sample)


def _is_packed_clock(offer: Offer, words: frozenset[str]) -> bool:
    return not words.isdisjoint(("time", "tm", "at")) and max(map(len, offer.sample.values)) >= 4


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
