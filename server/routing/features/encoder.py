"""Turning candidate paths and the plant's state into feature rows."""

from itertools import accumulate
from typing import Protocol

import numpy as np

from fabroute.server.routing.compiled import Matrix
from fabroute.server.routing.features import context, junctions, load, recent_moves
from fabroute.server.routing.features.attributes import Attributes
from fabroute.server.routing.features.columns import FORMER_NAMES
from fabroute.server.routing.features.neighbourhood import Neighbourhoods, Projection
from fabroute.server.routing.features.structural import Structural
from fabroute.server.routing.network.habits.free_flow import runs_on_tracks
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.state.picture import Picture
from fabroute.server.routing.state.plant_state import PlantState


class Asker(Protocol):
    """A live request or a logged command."""

    @property
    def command_id(self) -> str: ...
    @property
    def carrier_type(self) -> str | None: ...
    @property
    def priority(self) -> int | None: ...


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
        parts = (
            self._attributes.columns,
            self._structural.columns,
            context.COLUMNS,
            recent_moves.COLUMNS,
            self._neighbourhoods.columns,
            load.COLUMNS,
            junctions.COLUMNS,
        )
        self._starts = tuple(accumulate(map(len, parts[:-1]), initial=0))
        self.columns = tuple(column for part in parts for column in part)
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
        return self.encode_in(state.picture(moment, usual).without(asker.command_id), asker, paths, state)

    def encode_in(self, picture: Picture, asker: Asker, paths: Paths, state: PlantState) -> Matrix:
        """`picture` must come from `state`, with the asker's own command left out."""
        graph, usual, moment = self.reference.graph, picture.usual, picture.moment
        windows = state.telemetry.windows(moment)
        origin = graph.edge_from.item(paths.edges[0]) if len(paths.edges) else -1
        out = np.zeros((len(paths.edges), len(self.columns)), np.float32)
        attributes_at, structural_at, context_at, history_at, graph_at, load_at, nodes_at = self._starts
        self._attributes.fill(out, attributes_at, paths, usual, moment, asker.carrier_type, asker.priority)
        self._structural.fill(out, structural_at, paths)
        context.fill(out, context_at, paths, graph, windows)
        recent_moves.fill(out, history_at, paths.edges, len(graph.edges), picture.recent_finishes, moment)
        self._neighbourhoods.fill(out, graph_at, paths.edges, windows, self.projection, usual.edge_count)
        loads = load.load_rows(paths, picture, picture.traveller(asker.priority, origin), windows)
        out[:, load_at:nodes_at] = loads
        out[:, nodes_at:] = junctions.junction_rows(paths, load.LOAD.named(loads), picture)
        return out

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
