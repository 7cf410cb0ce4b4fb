"""How much choice of route a site has."""

from typing import NamedTuple

# If less than this share of the commands has another route, routing can gain little.
_LITTLE = 0.5


class Choice(NamedTuple):
    # The numbers of edges in the route master, in the log, and in the route master only.
    declared: int
    seen: int
    never_seen: int
    # The share of commands that have a route over other devices that takes at most 1.5 times as long.
    share_with_alternative: float

    @property
    def sentence(self) -> str:
        edges = f"The log shows {self.seen:,} edges, and none is declared."
        if self.declared:
            edges = (
                f"The route master declares {self.declared:,} edges, of which {self.never_seen:,} are "
                f"unused. The log shows {self.seen:,} edges."
            )
        said = f"{edges} {self.share_with_alternative:.0%} of commands have a real alternative route."
        if self.share_with_alternative >= _LITTLE:
            return said
        if self.declared:
            return f"{said} That is little to choose from: check that the route master lists every edge."
        return (
            f"{said} To add alternatives, import the MCS's route master, "
            "or draft one with `fabroute edges guess`."
        )
