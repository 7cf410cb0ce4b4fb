"""What the node table says of each node, as category codes."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.features.columns import category_codes
from fabroute.server.routing.network.graph import Graph, by_frequency

DESCRIPTORS = {
    "type": "equipment type",
    "sub_type": "port type",
    "location": "location",
    "area": "area",
}


def descriptor_values(graph: Graph) -> dict[str, list[str | None]]:
    """An area is the prefix of a location: F1 for F1-BAY3."""
    nodes = graph.nodes
    return {
        "type": [node.equipment_type for node in nodes],
        "sub_type": [node.sub_type for node in nodes],
        "location": [node.location for node in nodes],
        "area": [re.split(r"[\W_]", node.location or "")[0] for node in nodes],
    }


def ranked_values(values: Sequence[str | None]) -> list[str]:
    return by_frequency(Counter(value for value in values if value))


def descriptor_codes(graph: Graph, trained: Graph | None = None) -> Floats:
    """A row for each node and a column for each of DESCRIPTORS. A value keeps the code it had in training."""
    columns, known = [], descriptor_values(trained or graph)
    for name, values in descriptor_values(graph).items():
        codes = category_codes(ranked_values(known[name]))
        columns.append([codes.get(value or "", np.nan) for value in values])
    return np.ascontiguousarray(np.array(columns).T)
