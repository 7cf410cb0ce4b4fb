"""The edges that probably exist: a crane, lift or shuttle can join any port that it picks up from to any
that it sets down at."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product

from fabroute.storage.reads.plant_map import EdgeKey

# A crane needs two moves in a row at most, to a shelf and from it. A track needs one for each section.
_THROUGH_SHARE_OF_A_TRACK = 0.1
MOST_PAIRS_A_DEVICE = 100_000


@dataclass
class Guesses:
    # By device, then by node.
    edges: list[tuple[str, str, str]] = field(default_factory=list)
    # Why nothing is guessed for each of these devices.
    left_out: dict[str, str] = field(default_factory=dict)


def guess_edges(seen: set[EdgeKey], declared: set[EdgeKey], through_shares: Mapping[str, float]) -> Guesses:
    """Guess only edges that are neither seen nor declared, so that importing them cannot
    re-enable an edge.
    """
    served: defaultdict[str, set[tuple[str, str]]] = defaultdict(set)
    bringers: defaultdict[str, set[str]] = defaultdict(set)
    takers: defaultdict[str, set[str]] = defaultdict(set)
    for start, end, device in seen:
        if device:
            served[device].add((start, end))
            takers[start].add(device)
            bringers[end].add(device)

    def turns_back(start: str, end: str, device: str) -> bool:
        """Whether the edge hands a carrier straight back, such as from a stocker's exit to its
        own entrance.
        """
        return bool(bringers[start] & takers[end] - {device})

    guesses = Guesses()
    for device, pairs in sorted(served.items()):
        starts, ends = (sorted(set(nodes)) for nodes in zip(*pairs, strict=True))
        if through_shares.get(device, 0) > _THROUGH_SHARE_OF_A_TRACK:
            guesses.left_out[device] = "it passes carriers along section by section, as a track does"
        elif len(starts) * len(ends) > MOST_PAIRS_A_DEVICE:
            guesses.left_out[device] = f"its ports make over {MOST_PAIRS_A_DEVICE:,} pairs"
        else:
            may_turn_back = any(turns_back(*pair, device) for pair in pairs)
            guesses.edges += [
                (start, end, device)
                for start, end in product(starts, ends)
                if start != end
                and (start, end) not in pairs
                and declared.isdisjoint([(start, end, device), (start, end, None)])
                and (may_turn_back or not turns_back(start, end, device))
            ]
    return guesses
