"""Which shape a sheet has. Where its names leave a doubt, the nearest shape and the flags to try."""

import shlex
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from functools import cached_property

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.shapes import vocabulary
from fabroute.jobs.importer.shapes.catalog import LAYOUT, SHAPES, TIMES, RowShape
from fabroute.jobs.importer.shapes.mapping import OUR_CODES, SiteMap
from fabroute.jobs.importer.shapes.placing import Sources, place, unmet
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.shapes.suggestions import (
    Offer,
    Proposal,
    as_options,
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
        self._proposals: dict[str, Proposal] = {}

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
        if not self._left_over(shape) and shape.name != "history":
            return None
        added = self.proposal(shape.name).added
        for need in shape.made_up:
            if sources.keys().isdisjoint(need) and (column := next(filter(added.__contains__, need), None)):
                return f"{quoted(added[column].name)} may be its {column}"
        if shape.name == "history" and (path := self.proposal("transport_command").added.get("path")):
            return f"{quoted(path.name)} may be its path"
        return None

    def nearest(self) -> Proposal:
        if self._map.shape:
            return self.proposal(self._map.shape)
        best = max(map(self.proposal, SHAPES), key=lambda proposal: round(proposal.score, 6))
        # With an id and a number, legs are the table itself.
        is_numbered = {"command_id", "seq"} <= best.added.keys() | self.sources["legs"].keys()
        return self.proposal("edge_traversal") if best.shape.name == "legs" and is_numbered else best

    def proposal(self, name: str) -> Proposal:
        if name not in self._proposals:
            self._proposals[name] = propose(SHAPES[name], self._usable(name), self._offers, self._samples)
        return self._proposals[name]

    def flags(self, proposal: Proposal, values_at: Callable[[int], Iterable[str]]) -> str:
        """They are tried here, and name the shape too if the columns would not settle it."""
        flags = [as_options(proposal.pairs | dict.fromkeys(proposal.lacking, "THEIRS"))]
        sources = self.sources[proposal.shape.name] | {name: one.at for name, one in proposal.added.items()}
        if "event" in sources:
            flags.append(event_flags(values_at(sources["event"][0]), self._map))
        if outcome := proposal.added.get("outcome"):
            unknown = (
                code for code in outcome.sample.distinct if self._map.translate("outcome", code) == code
            )
            flags += [
                _code_flag("outcome", code, "completed")
                for code in sorted(filter(vocabulary.means_success, unknown))
            ]
        tried = deepcopy(self._map)
        for column, name in proposal.pairs.items():
            tried.add(name, column)
        if (
            not proposal.lacking
            and ShapeChoice(self._names, self._samples, tried).settled() != proposal.shape
        ):
            flags.append(f"--shape {proposal.shape.name}")
        return " ".join(filter(None, flags))

    def missing(self, shape: RowShape) -> list[str]:
        needs = unmet(shape, self._usable(shape.name), bool(self._others(shape)))
        added = self.proposal(shape.name).added
        return list(dict.fromkeys(next(filter(added.__contains__, need), need[0]) for need in needs))

    def _is_more_than_a_list(self, shape: RowShape) -> str | None:
        """A list needs so few columns that a log or a route master often has them too."""
        sources, left = self.sources[shape.name], self._left_over(shape)
        is_repeated = repeats([sources[key] for key in KEYS[shape.table] if key in sources], self._samples)
        if (strays := stray_times(left)) and (is_repeated or self.nearest().shape.name not in LAYOUT):
            return f"{shape.meaning} has no times, as {quoted(strays[0].name)} has"
        if (
            shape.name == "node"
            and (ends := other_ends(left))
            and (is_repeated or len(sources["node_id"]) > 1)
        ):
            return f"{shape.meaning} leads nowhere, as {quoted(ends[0].name)} does"
        return None

    def _usable(self, name: str) -> Sources:
        """Less the columns whose values show that they are not yet what their names say."""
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
        """The likeliest first."""
        complete = [
            shape
            for name, shape in SHAPES.items()
            if not unmet(shape, self.sources[name], bool(self._others(shape)))
            and self._usable(name) == self.sources[name]
        ]
        return sorted(complete, key=self._rank, reverse=True)

    def _rank(self, shape: RowShape) -> tuple[bool, bool, bool, int, int]:
        sources = self.sources[shape.name]
        mapped = sum(
            len(at) > 1 or column in self._map.meanings(self._names[at[0]]) for column, at in sources.items()
        )
        name = shape.name
        return name == self._map.shape, name in FEEDS, name not in LAYOUT, mapped, len(sources)

    def _others(self, shape: RowShape) -> set[int]:
        used = {place for at in self.sources[shape.name].values() for place in at}
        return {place for place, name in enumerate(self._names) if name} - used

    def _left_over(self, shape: RowShape) -> list[Offer]:
        others = self._others(shape)
        return [offer for offer in self._offers if offer.at[-1] in others] if others else []

    @cached_property
    def _offers(self) -> list[Offer]:
        return offers_of(self._names, self._samples)


def event_flags(events: Iterable[str], site_map: SiteMap) -> str:
    """A meaning for each event that has none."""
    stages = vocabulary.likely_stages(sorted(set(filter(None, events))))
    return " ".join(
        _code_flag("event", event, stage)
        for event, stage in stages.items()
        if site_map.translate("event", event) not in OUR_CODES["event"]
    )


def _code_flag(column: str, theirs: str, ours: str) -> str:
    return f"--map {shlex.quote(f'{column}:{theirs}={ours}')}"
