"""Finding the node that an operator means."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from fabroute.server.routing.records import Node
from fabroute.server.web.plant_map.places import Link
from fabroute.storage.errors import FabrouteError

_NODES_OFFERED = 3


class NodeNames:
    def __init__(self, nodes: Sequence[Node] = (), links: Iterable[Link] = ()) -> None:
        self._nodes = [node.node_id for node in nodes]
        self._known = {*self._nodes, *filter(None, (node.equipment_id for node in nodes))}
        self._served: defaultdict[str, dict[str, None]] = defaultdict(dict)
        for link in links:
            self._served[link.device] |= dict.fromkeys(link[:2])

    def meant(self, typed: str) -> str:
        """Find a node or an equipment, ignoring case and surrounding spaces unless they distinguish two
        names.
        """
        if not self._known or typed in self._known:
            return typed
        folded = typed.strip().casefold()
        alike = [name for name in self._known if name.casefold() == folded]
        if len(alike) == 1 or typed.strip() in alike:
            return alike[0] if len(alike) == 1 else typed.strip()
        devices = {name.casefold(): name for name in self._served}
        nodes = {name.casefold(): name for name in self._nodes}
        nearest = next(iter(get_close_matches(folded, nodes | devices, 1)), None)
        if nearest in nodes:
            raise FabrouteError(f"The plant has no node “{typed}”. The nearest is “{nodes[nearest]}”.")
        if nearest is None:
            raise FabrouteError(f"The plant has no node “{typed}”.")
        served = " or ".join(f"“{node}”" for node in list(self._served[devices[nearest]])[:_NODES_OFFERED])
        opening = "" if nearest == folded else f"The plant has no node “{typed}”. "
        raise FabrouteError(
            f"{opening}“{devices[nearest]}” is a device, and a route runs between nodes. "
            f"Give a node that it serves, such as {served}."
        )
