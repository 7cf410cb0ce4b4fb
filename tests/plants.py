"""Made-up plant logs for tests. Each is simulated once in a process: never change a run that you get here."""

from functools import cache

from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.made_up import plants
from fabroute.jobs.simulation.made_up.builder import history
from fabroute.jobs.simulation.made_up.export import write_run

__all__ = ["grid_run", "small_plant", "small_run", "write_run"]


@cache
def small_plant() -> Plant:
    """18 nodes and 13 devices, all with telemetry. ETCH-1 to LITHO-1 has a choice of three lifts."""
    return plants.small_fab()


@cache
def small_run(hours: float = 12, seed: int = 0) -> Run:
    """About 100 commands, 340 traversals and 860 events an hour. The last few commands are still open."""
    return history(small_plant(), hours, seed)


@cache
def grid_run(hours: float = 4, seed: int = 0) -> Run:
    """Conveyors between X0-0 and X3-3, with no device names and no telemetry. About 360 commands an hour."""
    return history(plants.conveyor_grid(4), hours, seed)
