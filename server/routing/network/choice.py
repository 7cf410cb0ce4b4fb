"""How much choice of route a site has."""

from typing import NamedTuple

# With less than this share of traffic able to go another way, routing can gain little.
_LITTLE = 0.5


class Choice(NamedTuple):
    # Edges: in the route master, in the log, and in the route master only.
    declared: int
    seen: int
    never_seen: int
    # Of commands: those with a route by other devices that takes at most half as long again.
    share_with_alternative: float

    @property
    def sentence(self) -> str:
        edges = f"The log shows {self.seen:,} edges, and none is declared."
        if self.declared:
            edges = (
                f"{self.declared:,} edges are declared, {self.seen:,} were "
                f"seen, and {self.never_seen:,} never were."
            )
        said = f"{edges} {self.share_with_alternative:.0%} of commands have a real alternative route."
        if self.share_with_alternative >= _LITTLE:
            return said
        if self.declared:
            return f"{said} That is little to choose from: check that the route master lists every edge."
        return (
            f"{said} A route master is what is missing: import the MCS's as the `edge` table, "
            "or draft one with `fabroute edges guess`."
        )
