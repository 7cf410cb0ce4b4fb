"""The load block, filled from a ledger alone."""

from fabroute.server.routing.compiled import Matrix
from fabroute.server.routing.features.load import COLUMNS, LOAD, fill_load
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.state.in_flight.ledger import Ledger
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.state.telemetry import Windows


def fill(
    out: Matrix,
    at: int,
    paths: Paths,
    reference: Reference,
    usual: UsualTimes,
    ledger: Ledger,
    windows: Windows,
    moment: int,
    own: int,
) -> None:
    state = PlantState(reference)
    state.ledger = ledger
    if out.shape[1] < at + len(COLUMNS):
        raise ValueError(f"The load block needs {len(COLUMNS)} columns.")
    picture = state.picture(moment, usual).without_owner(own)
    cells = LOAD.blank(len(paths.edges))
    fill_load(
        cells, LOAD.named(cells), paths, picture.traffic, picture.traveller(None), picture.work, windows
    )
    out[:, at : at + len(COLUMNS)] = cells
