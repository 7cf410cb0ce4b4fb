"""Grouping a plant's nodes into the places that a map shows."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fabroute.server.routing.records import Node

# A plant with no more equipment than this has room to show each piece.
_FEW_PLACES = 60


class Link(NamedTuple):
    from_node: str
    to_node: str
    # "FROM>TO" where none is named.
    device: str


@dataclass
class Place:
    name: str
    nodes: list[Node]
    # The nodes of other equipment that is drawn here too, such as the tools that a stocker's crane serves.
    folded: list[Node]

    @property
    def location(self) -> str | None:
        return Counter(node.location for node in self.nodes).most_common(1)[0][0]

    @property
    def given(self) -> tuple[float, float] | None:
        """Where the site says that it is."""
        known = [(n.x, n.y) for n in self.nodes if n.x is not None and n.y is not None]
        # NaN and infinity fail this too.
        known = [(x, y) for x, y in known if abs(x) + abs(y) < 1e100]
        if not known:
            return None
        return sum(x for x, _ in known) / len(known), sum(y for _, y in known) / len(known)


def places_of(nodes: Iterable[Node], links: Sequence[Link]) -> list[Place]:
    """One for each piece of equipment on each floor, in an order that no rebuild changes."""
    described = {node.node_id: node for node in nodes}
    grouped: defaultdict[tuple[str, str], list[Node]] = defaultdict(list)
    for name in sorted({end for link in links for end in link[:2]}):
        node = described.get(name) or Node(name)
        grouped[node.equipment_id or name, node.location or ""].append(node)
    places = [Place(name, members, []) for (name, _), members in sorted(grouped.items())]
    if len(places) <= _FEW_PLACES:
        return places
    homes = _homes(place_numbers(places), links)
    for number, home in homes.items():
        places[home].folded += places[number].nodes
    return [place for number, place in enumerate(places) if number not in homes]


def place_numbers(places: Sequence[Place]) -> dict[str, int]:
    return {node.node_id: at for at, place in enumerate(places) for node in (*place.nodes, *place.folded)}


def _homes(place_of: Mapping[str, int], links: Sequence[Link]) -> dict[int, int]:
    """Map each place that only one device serves to that device's only link with the rest of the plant."""
    served: defaultdict[str, set[int]] = defaultdict(set)
    devices: defaultdict[int, set[str]] = defaultdict(set)
    for link in links:
        for place in (place_of[link.from_node], place_of[link.to_node]):
            served[link.device].add(place)
            devices[place].add(link.device)
    homes: dict[int, int] = {}
    for places in served.values():
        ways_out = [place for place in places if len(devices[place]) > 1]
        if len(ways_out) == 1:
            homes |= dict.fromkeys(places - {ways_out[0]}, ways_out[0])
    return homes
