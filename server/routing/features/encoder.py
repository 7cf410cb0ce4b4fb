"""Turning candidate paths and the plant's state into feature rows."""

from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from fabroute.server.routing.compiled import Floats, Matrix, Records, compiled
from fabroute.server.routing.features import context, junctions, load, recent_moves
from fabroute.server.routing.features.attributes import AttributeInputs, Attributes, fill_attributes
from fabroute.server.routing.features.columns import FORMER_NAMES
from fabroute.server.routing.features.load import LOAD
from fabroute.server.routing.features.neighbourhood import Neighbourhoods, Projection, fill_neighbourhood
from fabroute.server.routing.features.structural import Structural, StructureTables, fill_structure
from fabroute.server.routing.network.habits.free_flow import runs_on_tracks
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.state.forecast import Traveller
from fabroute.server.routing.state.in_flight.recent_work import RecentWork
from fabroute.server.routing.state.picture import Picture, Traffic
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.state.telemetry import Windows


class Asker(Protocol):
    """A live request or a logged command."""

    @property
    def command_id(self) -> str: ...
    @property
    def carrier_type(self) -> str | None: ...
    @property
    def priority(self) -> int | None: ...


class _Layout(NamedTuple):
    """The inputs that are the same for every call."""

    # The first column of each block.
    starts: tuple[int, ...]
    structure: StructureTables
    neighbours: Paths
    projection: Projection
    min_traversals: int


class _Scene(NamedTuple):
    """The inputs that are the same for every path of a call."""

    attributes: AttributeInputs
    windows: Windows
    finishes: Records
    work: RecentWork
    edge_counts: Floats


class Encoder:
    """Fills every block. A model reads only the columns of the blocks that it was built with."""

    def __init__(
        self,
        reference: Reference,
        projection: Projection,
        settings: MethodSettings,
        trained: Reference | None = None,
    ) -> None:
        """If `reference` has a newer layout, `trained` is the reference that the model was trained on."""
        self.reference, self.trained = reference, trained or reference
        self.projection = projection
        self._attributes = Attributes(reference, settings.timezone, trained)
        self._structural = Structural(reference, settings, trained)
        self._neighbourhoods = Neighbourhoods(reference.graph, settings)
        blocks = (
            self._attributes.columns,
            self._structural.columns,
            context.COLUMNS,
            recent_moves.COLUMNS,
            self._neighbourhoods.columns,
            load.COLUMNS,
            junctions.COLUMNS,
        )
        self._layout = _Layout(
            tuple(accumulate(map(len, blocks[:-1]), initial=0)),
            self._structural.tables,
            self._neighbourhoods.members,
            projection,
            self._neighbourhoods.min_traversals,
        )
        self.columns = tuple(column for block in blocks for column in block)
        self.column_index = {column.name: index for index, column in enumerate(self.columns)}

    def position(self, name: str) -> int | None:
        """Return the column that a stored model means by this name, or None if the feature is retired."""
        if name in self.column_index:
            return self.column_index[name]
        successor = FORMER_NAMES[name]
        return None if successor is None else self.position(successor)

    def encode(
        self,
        asker: Asker,
        moment: int,
        paths: Paths,
        state: PlantState,
        usual: UsualTimes | None = None,
    ) -> Matrix:
        """Return a row for each edge of each path.

        Training passes `usual` times that leave this command out.
        """
        picture = state.picture(moment, usual).without(asker.command_id)
        return self.encode_in(picture, asker, paths, state)[0]

    def encode_in(
        self, picture: Picture, asker: Asker, paths: Paths, state: PlantState
    ) -> tuple[Matrix, Records]:
        """Return the rows, and their load block as records.

        `picture` must come from `state`, with the asker's own command left out.
        """
        out, cells = np.zeros((len(paths.edges), len(self.columns)), np.float32), LOAD.blank(len(paths.edges))
        usual, moment, traffic = picture.usual, picture.moment, picture.traffic
        attributes = self._attributes.inputs(usual, moment, asker.carrier_type, asker.priority)
        windows = state.telemetry.windows(moment)
        scene = _Scene(attributes, windows, picture.recent_finishes, picture.work, usual.edge_count)

        def fill(rows: slice, own: Paths, seen: Traffic, traveller: Traveller) -> None:
            _encode(
                out[rows], cells[rows], LOAD.named(cells[rows]), own, self._layout, scene, seen, traveller
            )

        for number, (outlook, traveller) in enumerate(picture.viewpoints):
            first, end = paths.bounds[number : number + 2].tolist()
            path = Paths(paths.edges[first:end], np.array([0, end - first]))
            fill(slice(first, end), path, traffic._replace(outlook=outlook), traveller)
        if len(paths.edges) and not picture.viewpoints:
            origin = self.reference.graph.edge_from.item(paths.edges[0])
            fill(slice(None), paths, traffic, picture.traveller(asker.priority, origin))
        return out, LOAD.named(cells)

    def columns_of(self, settings: MethodSettings) -> list[int]:
        """The columns of the blocks that are switched on."""
        on = {
            "attributes": True,
            "structural": settings.structural_block,
            "context": settings.context_block,
            "graph": settings.graph_block,
            "load": settings.load_block,
            "terms": False,
        }
        # Away from tracks, carriers wait at devices and not at nodes, so the junction columns are noise.
        on_tracks = runs_on_tracks(self.reference.graph, self.reference.free_transfers)
        unused = () if on_tracks else junctions.COLUMNS
        return [
            index for index, column in enumerate(self.columns) if on[column.block] and column not in unused
        ]


@compiled
def _encode(
    out: Matrix,
    cells: Matrix,
    rows: Records,
    paths: Paths,
    layout: _Layout,
    scene: _Scene,
    traffic: Traffic,
    traveller: Traveller,
) -> None:
    """Fill `out`, and the load block also in `cells`, which is the same memory as `rows`."""
    attributes_at, structure_at, context_at, moves_at, graph_at, load_at, junctions_at = layout.starts
    edges, tables, plant, windows = paths.edges, layout.structure, traffic.outlook.plant, scene.windows
    fill_attributes(out, attributes_at, paths, scene.attributes)
    fill_structure(out, structure_at, paths, tables)
    context.fill_context(out, context_at, paths, tables.edge_from, tables.edge_to, windows)
    recent_moves.fill_recent_moves(out, moves_at, edges, len(plant.edges), scene.finishes, plant.moment)
    fill_neighbourhood(
        out,
        graph_at,
        edges,
        layout.neighbours,
        windows,
        layout.projection,
        scene.edge_counts,
        layout.min_traversals,
    )
    load.fill_load(cells, rows, paths, traffic, traveller, scene.work, windows)
    for row in range(len(cells)):
        for column in range(cells.shape[1]):
            out[row, load_at + column] = cells[row, column]
    junctions.fill_junctions(
        out, junctions_at, edges, traveller.number, rows, traffic.commands, traffic.routes, plant
    )
