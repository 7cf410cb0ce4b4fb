"""The made-up plants that `fabroute simulate --plant` names."""

from collections.abc import Callable
from pathlib import Path

from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.made_up.plants import conveyor_grid, hub_and_spoke, multi_floor_fab, small_fab
from fabroute.jobs.simulation.made_up.rail import rail_fab, rail_from_file
from fabroute.storage.errors import FabrouteError

PLANTS: dict[str, Callable[[], Plant]] = {
    "small": small_fab,
    "hub": hub_and_spoke,
    "grid": conveyor_grid,
    "floors": multi_floor_fab,
    "rail": rail_fab,
}


def plant_named(name: str) -> Plant:
    """One of PLANTS, or a rail plant on the layout in the file of that name."""
    if name in PLANTS:
        return PLANTS[name]()
    if not Path(name).is_file():
        raise FabrouteError(
            f"--plant {name!r} is unknown. Choose from {', '.join(PLANTS)}, or name a rail file."
        )
    return rail_from_file(Path(name))
