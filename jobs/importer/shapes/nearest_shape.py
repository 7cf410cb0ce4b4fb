"""Deciding a sheet's shape from its column names, or ranking the likely shapes if the names are unclear."""

from collections.abc import Sequence
from functools import cached_property

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.shapes.catalog import LAYOUT, SHAPES, TIMES, RowShape
from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.jobs.importer.shapes.placing import Sources, place, unmet
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.shapes.suggestions import (
    Offer,
    Pairing,
    Proposal,
    is_mostly_filled,
    offers_of,
    other_ends,
    propose,
    repeats,
    stray_times,
)
from fabroute.storage.ingest.conflicts import KEYS
from fabroute.storage.reads.plant_log import FEEDS


class ShapeChoice:
    def __init__(self, names: list[str], samples: Sequence[ColumnSample], site_map: SiteMap) -> None:
        self._names, self._samples, self._map = names, samples, site_map
        self.sources = {name: place(shape, names, samples, site_map) for name, shape in SHAPES.items()}
        self._proposals: dict[tuple[str, frozenset[Pairing]], Proposal] = {}

    def settled(self) -> RowShape | None:
        """The shape that the names give, with no guess."""
        complete = self._complete()
        if not complete:
            return None
        return complete[0] if complete[0].name == self._map.shape or not self.doubt() else None

    def doubt(self) -> str | None:
        """Why the shape whose columns are all there may still be the wrong one."""
        complete = self._complete()
        if not complete or complete[0].name in FEEDS:
            return None
        shape, *others = complete
        sources = self.sources[shape.name]
        if others and self._rank(others[0]) == self._rank(shape):
            return f"it could be {shape.name} or {others[0].name}"
        if shape.name in LAYOUT and (doubt := self._is_more_than_a_list(shape)):
            return doubt
        for name, rival in self.sources.items():
            is_log = name == "telemetry_event" or not rival.keys().isdisjoint(TIMES)
            if shape.is_table and is_log and len(rival) > len(sources):
                return f"{shape.meaning} would leave out {', '.join(sorted(rival.keys() - sources.keys()))}"
        if not self.left_over(shape) and shape.name != "history":
            return None
        added = self.proposal(shape.name).added
        for need in shape.made_up:
            if sources.keys().isdisjoint(need) and (column := next(filter(added.__contains__, need), None)):
                return f"{quoted(added[column].name)} may be its {column}"
        if shape.name == "history" and (path := self.proposal("transport_command").added.get("path")):
            return f"{quoted(path.name)} may be its path"
        return None

    def nearest(self) -> Proposal:
        return self.ranked()[0]

    def ranked(self) -> list[Proposal]:
        """A proposal for each shape that the user allows, the likeliest by its names first."""
        if self._map.shape:
            return [self.proposal(self._map.shape)]
        found = {name: self.proposal(name) for name in SHAPES}
        # With an id and a number, legs are the table itself.
        if {"command_id", "seq"} <= found["legs"].added.keys() | self.sources["legs"].keys():
            found["edge_traversal"] = found["edge_traversal"]._replace(score=found["legs"].score)
        return sorted(found.values(), key=lambda proposal: -round(proposal.score, 6))

    def proposal(self, name: str, barred: frozenset[Pairing] = frozenset()) -> Proposal:
        if (name, barred) not in self._proposals:
            made = propose(SHAPES[name], self._usable(name), self._offers, self._map, barred)
            self._proposals[name, barred] = made
        return self._proposals[name, barred]

    def missing(self, shape: RowShape) -> list[str]:
        needs = unmet(shape, self._usable(shape.name), bool(self._others(shape)))
        added = self.proposal(shape.name).added
        return list(dict.fromkeys(next(filter(added.__contains__, need), need[0]) for need in needs))

    def _is_more_than_a_list(self, shape: RowShape) -> str | None:
        """Why the sheet may be a log or a route master, though it has the few columns of a layout table."""
        sources, left = self.sources[shape.name], self.left_over(shape)
        is_repeated = repeats([sources[key] for key in KEYS[shape.table] if key in sources], self._samples)
        if (strays := stray_times(left)) and (is_repeated or self.nearest().shape.name not in LAYOUT):
            return f"{shape.meaning} has no times, but {quoted(strays[0].name)} holds times"
        if (
            shape.name == "node"
            and (ends := other_ends(left))
            and (is_repeated or len(sources["node_id"]) > 1)
        ):
            return f"{shape.meaning} has no destinations, but {quoted(ends[0].name)} looks like one"
        return None

    def _usable(self, name: str) -> Sources:
        """The shape's columns, without those whose values contradict their names."""
        sources = dict(self.sources[name])
        for column in sources.keys() & {*TIMES}:
            sample = self._samples[sources[column][0]]
            if len(sources[column]) == 1 and Look.CLOCK in sample.look:
                if any(Look.DATE in other.look for other in self._samples):
                    del sources[column]
            elif name == "history" and column == "ended_at" and is_mostly_filled(sample):
                is_meant = column in self._map.meanings(self._names[sources[column][0]])
                if not is_meant and sources.keys().isdisjoint(("completed_at", "duration")):
                    del sources[column]
        return sources

    def _complete(self) -> list[RowShape]:
        """The shapes whose required columns are all present, the likeliest first."""
        complete = [
            shape
            for name, shape in SHAPES.items()
            if not unmet(shape, self.sources[name], bool(self._others(shape)))
            and self._usable(name) == self.sources[name]
        ]
        return sorted(complete, key=self._rank, reverse=True)

    def _rank(self, shape: RowShape) -> tuple[bool, bool, bool, bool, int, int]:
        sources = self.sources[shape.name]
        mapped = sum(
            len(at) > 1 or column in self._map.meanings(self._names[at[0]]) for column, at in sources.items()
        )
        name = shape.name
        # A row that has both its ends is an edge, whatever else names it.
        return (
            name == self._map.shape,
            name in FEEDS,
            name not in LAYOUT,
            name == "edge",
            mapped,
            len(sources),
        )

    def _others(self, shape: RowShape) -> set[int]:
        used = {place for at in self.sources[shape.name].values() for place in at}
        return {place for place, name in enumerate(self._names) if name} - used

    def left_over(self, shape: RowShape) -> list[Offer]:
        others = self._others(shape)
        return [offer for offer in self._offers if offer.at[-1] in others] if others else []

    @cached_property
    def _offers(self) -> list[Offer]:
        return offers_of(self._names, self._samples, self._map)
