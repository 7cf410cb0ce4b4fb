"""The baseline: the same decision made the obvious way, with nothing kept between requests."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import networkx
import numpy as np
from sqlalchemy import Engine

from fabroute.jobs.rebuild.log_loading import load_log
from fabroute.server.routing.model import Model
from fabroute.server.routing.prediction.forest import Forest
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.replay import Replay
from fabroute.server.rpc.requests import select_call
from fabroute.storage.models import active_model, model_content
from fabroute.v1 import routing_pb2 as pb

WINDOW, NETWORKX, ROUTE, LIGHTGBM, KERNEL = "window", "networkx", "route", "lightgbm", "kernel"


class Plain:
    """It runs in the caller's process and logs nothing, so it is spared gRPC and the decision log."""

    def __init__(self, engine: Engine) -> None:
        with engine.connect() as connection:
            self._model = Model.from_bytes(model_content(connection, active_model(connection).model_id))
        self._engine = engine
        self._router = Router(self._model, PolicySettings())
        self._router.warm_up()
        # This object stands in for the forest, so that it sees every request's feature rows.
        self._kernel: Forest = self._model.predictor.forest
        self._model.predictor.forest = self
        reference, self._network = self._model.reference, networkx.DiGraph()
        self._relays = {node for node, at in reference.graph.node_index.items() if reference.graph.relay[at]}
        for edge, weight in zip(reference.graph.edges, reference.static_weights.tolist(), strict=True):
            self._network.add_edge(*edge, weight=weight)
        self.seconds: defaultdict[str, list[float]] = defaultdict(list)
        self.predictions: list[tuple[np.ndarray, np.ndarray]] = []

    def select(self, message: pb.SelectRouteRequest) -> None:
        request, model = select_call(message).request, self._model
        moment = request.decision_time
        if not (request.origin in self._network and request.destination in self._network):
            return
        with self._timing(WINDOW):
            start = moment - max(model.command_lookback, model.telemetry_lookback)
            state = Replay(load_log(self._engine, start, moment), model.reference).at(moment)
        with self._timing(NETWORKX):
            request.candidates = self._shortest(request.origin, request.destination)
        with self._timing(ROUTE):
            self._router.select(request, state)

    def predict(self, features: np.ndarray) -> np.ndarray:
        predictor = self._model.predictor
        own = features[:, predictor.columns]
        with self._timing(LIGHTGBM):
            scores = [
                booster.predict(own, raw_score=True, num_threads=1) for booster in predictor.fitted.boosters
            ]
        self.predictions.append((features.copy(), np.array(scores)))
        return self.predictions[-1][1]

    def compare_trees(self) -> float:
        """Time the kernel on the rows that LightGBM scored, and return the largest difference."""
        difference = 0.0
        for features, expected in self.predictions:
            with self._timing(KERNEL):
                scores = self._kernel.predict(features)
            difference = max(difference, float(np.abs(scores - expected).max()))
        return difference

    def _shortest(self, origin: str, destination: str) -> list[list[str]]:
        def weight(start: str, end: str, edge: dict) -> float | None:
            passable = (start in self._relays or start == origin) and (
                end in self._relays or end == destination
            )
            return edge["weight"] if passable else None

        paths = networkx.shortest_simple_paths(self._network, origin, destination, weight)
        try:
            return list(islice(paths, self._router.policy.candidate_count))
        except networkx.NetworkXNoPath:
            return []

    @contextmanager
    def _timing(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage].append(time.perf_counter() - started)
