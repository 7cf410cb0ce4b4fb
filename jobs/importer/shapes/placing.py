"""Where a shape's columns stand among a sheet's, going by our names and the site's mapping alone."""

from collections.abc import Sequence

from fabroute.jobs.importer.shapes.catalog import TIMES, OneOf, RowShape
from fabroute.jobs.importer.shapes.mapping import OUR_COLUMNS, SiteMap, plain
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.times.two_cells import LONGEST_DAY, SHARE_OF_DAY

# Our column, and the positions of the cells that make it.
Sources = dict[str, tuple[int, ...]]

_USUAL_JOINS = (
    (("fromdevice", "fromport"), "from_node"),
    (("device", "port"), "from_node"),
    (("todevice", "toport"), "to_node"),
    (("nextdevice", "nextport"), "to_node"),
    (("device", "port"), "node_id"),
)
# A spreadsheet counts the days from 1990 to 2036 with these.
_DAY_NUMBERS = range(32_874, 50_000)
_START_AND_END = (("started_at", "completed_at"), ("arrived_at", "departed_at"), ("starts_at", "ends_at"))


def named(shape: RowShape, names: Sequence[str], site_map: SiteMap) -> dict[str, list[int]]:
    """Every position that is named as each column."""
    native: dict[str, list[int]] = {}
    mapped: dict[str, list[int]] = {}
    columns = (*shape.columns, "date")
    for place, name in enumerate(names):
        if site_map.ignores(name):
            continue
        meanings = {*site_map.meanings(name)}.intersection(columns)
        for column in meanings:
            mapped.setdefault(column, []).append(place)
        if not meanings and (column := OUR_COLUMNS.get(plain(name), "")) in columns:
            native.setdefault(column, []).append(place)
    # In a log, a `direction` column usually describes the track, and does not mean that the row's ends are
    # swapped.
    if shape.name != "edge":
        native.pop("direction", None)
    # A mapping takes precedence over a column that happens to have fabroute's name.
    return native | mapped


def place(
    shape: RowShape, names: Sequence[str], samples: Sequence[ColumnSample], site_map: SiteMap
) -> Sources:
    sources: Sources = {column: (at[0],) for column, at in named(shape, names, site_map).items()}
    keys = ["" if site_map.ignores(name) else plain(name) for name in names]
    usual = [join for join in _USUAL_JOINS if join[1] not in sources]
    for parts, column in (*usual, *site_map.joins):
        if column in (*shape.columns, "date") and {*parts} <= {*keys}:
            at = tuple(map(keys.index, parts))
            sources = {
                ours: others
                for ours, others in sources.items()
                if len(others) > 1 or others[0] not in at or ours in site_map.meanings(names[others[0]])
            }
            is_reversed = column in TIMES and Look.CLOCK in samples[at[0]].look
            sources[column] = (*at[1:], at[0]) if is_reversed else at
    if date := sources.pop("date", None):
        for column in TIMES:
            if len(at := sources.get(column, ())) == 1 and _needs_date(samples[at[0]], site_map):
                sources[column] = (*date, *at)
    # A length of time serves only in place of a time.
    if any({*ends} <= sources.keys() for ends in _START_AND_END):
        sources.pop("duration", None)
    if {"queued_at", "started_at"} <= sources.keys():
        sources.pop("queue_duration", None)
    if "seconds" in sources or "length" not in sources or not ("speed" in sources or site_map.speed):
        sources.pop("length", None)
        sources.pop("speed", None)
    if shape.name == "events" and {"from_node", "to_node"} <= sources.keys():
        sources.pop("node_id", None)
    return {column: sources[column] for column in shape.columns if column in sources}


def is_time_of_day(sample: ColumnSample) -> bool:
    """Whether the values could be times of day. Plain numbers pass too, so use it only on time columns."""
    if any(map(SHARE_OF_DAY.fullmatch, sample.values)):
        return True
    if Look.WHOLE in sample.look and max(map(len, sample.values)) <= 6:
        return True
    numbers = sample.numbers if Look.NUMBER in sample.look else []
    is_seconds = bool(numbers) and max(numbers) < LONGEST_DAY and int(min(numbers)) not in _DAY_NUMBERS
    return Look.CLOCK in sample.look or is_seconds


def _needs_date(sample: ColumnSample, site_map: SiteMap) -> bool:
    if Look.NUMBER in sample.look and Look.TIME not in sample.look:
        return site_map.run_start is None and bool(site_map.clock or is_time_of_day(sample))
    return is_time_of_day(sample)


def unmet(shape: RowShape, sources: Sources, has_others: bool) -> list[OneOf]:
    needs = shape.header_needs
    # The table allows a null completed_at, but such rows are never used. An unmapped column probably holds
    # that time.
    if shape.name == "edge_traversal" and (has_others or "duration" in sources):
        needs += (("completed_at", "duration"), ("started_at", "queued_at", "completed_at"))
    return [need for need in needs if sources.keys().isdisjoint(need)]
