"""Names that differ only in how they are typed, such as LIFT_E and lift-e."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping

from fabroute.server.routing.network.graph import Graph

_MOST_TOLD = 10


def folded(name: str) -> str:
    """Remove case, separators and leading zeros. Numbers stay separate, so L1-1 differs from L11."""
    words = re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", name).casefold())
    return "".join(f"{word.lstrip('0')}." if word.isdigit() else word for word in words) or name


def device_aliases(
    cars: Iterable[Collection[str]], moves: Mapping[str, int], declared: set[str]
) -> dict[str, str]:
    """Map each spelling of a device to its most common one in the log.

    `cars` has the logged names for each pair of nodes. Two names that appear only on different edges stay two
    devices.
    """
    spellings: defaultdict[str, set[str]] = defaultdict(set)
    for names in (names for names in cars if len(names) > 1):
        counts = Counter(map(folded, names))
        for name in names:
            if counts[folded(name)] > 1:
                spellings[folded(name)].add(name)
    commonest = {folded(name): name for name in sorted(moves, key=lambda name: (moves[name], name)) if name}
    for name in declared - moves.keys():
        if usual := commonest.get(folded(name)):
            spellings[folded(name)] |= {name, usual}
    aliases = {}
    for names in spellings.values():
        usual, *others = sorted(names, key=lambda name: (-moves.get(name, 0), name))
        aliases.update(dict.fromkeys(others, usual))
    return dict(sorted(aliases.items()))


def name_warnings(graph: Graph) -> list[str]:
    """Warn where the route master and the log seem to have two names for one thing."""
    told = [
        f"Device {usual!r} is also spelled {other!r}. They are taken as one device. Use one spelling."
        for other, usual in graph.device_aliases.items()
    ]
    driven = graph.edge_count > 0
    logged, declared = (set(graph.edge_device[edges].tolist()) for edges in (driven, graph.declared))
    pairs = {
        (graph.device_names[unused], graph.device_names[used])
        for cars in graph.cars.values()
        for unused in cars
        for used in cars
        if graph.edge_device[unused] not in logged and graph.edge_device[used] not in declared
    }
    told += [
        f"The edge table has device {unused!r} where the log has {used!r}. They are taken as two devices, "
        "so closing one leaves the other open. If they are one device, give it one name."
        for unused, used in sorted(pairs)
        if unused and used
    ]
    seen = {name for edge in driven.nonzero()[0] for name in graph.edges[edge]}
    spelled = {folded(name): name for name in sorted(seen)}
    told += [
        f"The edge table has node {name!r}, and the log has {spelled[folded(name)]!r}. They are taken as "
        "two nodes. If they are one node, give it one name."
        for name in graph.node_index
        if name not in seen and folded(name) in spelled
    ]
    more = len(told) - _MOST_TOLD
    return [*told[:_MOST_TOLD], f"There are {more:,} more such names."] if more > 0 else told
