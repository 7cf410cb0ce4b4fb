"""Answering a request from a model and the plant's state, for the twin and the server alike."""

from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.answer import Answer, CandidateScore, FallbackReason, Outcome, Status
from fabroute.server.routing.candidates.generator import Generator
from fabroute.server.routing.candidates.screening import CandidateSet, Refusal, Screen
from fabroute.server.routing.explanation import explain
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.prediction.delivery_promises import recent_delays
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request
from fabroute.server.routing.selection import choose
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.plant_state import PlantState


class Router:
    def __init__(self, model: Model, policy: PolicySettings) -> None:
        self.model = model
        self.policy = policy
        self._screen = Screen(
            model.reference.graph, model.settings.min_edge_traversals, policy.max_path_edges
        )
        self._generator = Generator(model.reference, self._screen, policy)

    def candidates(self, request: Request) -> Sequence[Sequence[str]]:
        return self._candidates(request).routes

    def score(self, request: Request, state: PlantState) -> list[CandidateScore]:
        return self._score(request, state, self._staleness(request, state))

    def select(self, request: Request, state: PlantState) -> Answer:
        """It records nothing: the caller adds the decision to the state."""
        stale = self._staleness(request, state)
        candidates = self._score(request, state, stale)
        if stale:
            return Answer(Outcome.FALLBACK, candidates, None, FallbackReason.STALE_DATA, stale)
        if not candidates:
            return Answer(
                Outcome.FALLBACK, (), None, FallbackReason.NO_USABLE_CANDIDATE, self._no_route(request)
            )
        return choose(candidates, request, self.policy)

    def select_usual(self, request: Request, state: PlantState) -> Answer:
        """As `select`, but it takes the route that the site would, blind to queues. Closures hold."""
        answer = self.select(request, state)
        if answer.selected:
            answer.selected = next(each for each in answer.candidates if each.status == Status.SCORED)
        return answer

    def warm_up(self) -> None:
        """Compile or load every kernel, so that no caller waits for it."""
        request = Request("", *self.model.reference.graph.edges[0], self.model.until)
        state = PlantState(self.model.reference)
        self.select(request, state)
        self._judge(request, state, [(request.origin, request.destination)], Paths.of([[0]]))

    def _candidates(self, request: Request) -> CandidateSet:
        if request.candidates:
            return self._screen.screen(request.candidates, request)
        generated = self._generator.candidates(request)
        current = tuple(request.current_route)
        if current and current not in generated.routes:
            return self._screen.screen([*generated.routes, current], request)
        return generated

    def _score(self, request: Request, state: PlantState, stale: str) -> list[CandidateScore]:
        routes, refusals, paths = self._candidates(request)
        if stale:
            refusals = [refusal or Refusal(Status.UNSUPPORTED, stale) for refusal in refusals]
        usable = [route for route, refusal in zip(routes, refusals, strict=True) if not refusal]
        judged = iter(self._judge(request, state, usable, paths) if usable else ())
        return [
            CandidateScore(route, *refusal) if refusal else next(judged)
            for route, refusal in zip(routes, refusals, strict=True)
        ]

    def _judge(
        self, request: Request, state: PlantState, routes: Sequence[Sequence[str]], paths: Paths
    ) -> list[CandidateScore]:
        model, starts = self.model, paths.bounds[:-1]
        features = model.encoder.encode(request, request.decision_time, paths, state)
        queue, transfer, risks = model.predictor.predict(features, paths.edges)
        left = None if request.deadline is None else (request.deadline - request.decision_time) / SECOND
        lately = recent_delays(features, model.encoder.column_index)
        p90s, misses = model.promises.promise(queue, transfer, paths.bounds, left, lately)
        support = features[:, model.encoder.column_index["dynamic_support"]]
        crowding = features[:, model.encoder.column_index["commands_per_server"]]
        delays = self.policy.delay_to_others_weight * transfer * crowding
        per_edge = np.array([queue, transfer, delays, support])
        sums = np.add.reduceat(per_edge, starts, axis=1).T.tolist()
        worst_risks = np.maximum.reduceat(risks, starts).tolist()
        explanations = explain(model, paths, features, queue) if request.explain else None

        bounds, edge_risks = paths.bounds.tolist(), risks.tolist()
        queues, transfers = queue.tolist(), transfer.tolist()
        scores = []
        for index, (route, p90) in enumerate(zip(routes, p90s.tolist(), strict=True)):
            first, end = bounds[index], bounds[index + 1]
            waiting, moving, delay, supported = sums[index]
            if supported / (end - first) < self.policy.min_dynamic_support - 1e-6:
                weakest = first + int(np.argmin(support[first:end]))
                detail = "too few nodes along it send telemetry, fewest around edge {}>{}"
                edge = model.reference.graph.edges[paths.edges[weakest]]
                scores.append(CandidateScore(route, Status.UNSUPPORTED, detail.format(*edge)))
                continue
            scores.append(
                CandidateScore(
                    route,
                    Status.SCORED,
                    queue_seconds=waiting,
                    transfer_seconds=moving,
                    total_seconds=waiting + moving,
                    risks=worst_risks[index],
                    total_p90_seconds=p90,
                    miss_probability=None if misses is None else misses.item(index),
                    delay_to_others_seconds=delay,
                    edge_queue_seconds=queues[first:end],
                    edge_transfer_seconds=transfers[first:end],
                    edge_risks=edge_risks[first:end],
                    edge_devices=[
                        model.reference.graph.devices[d]
                        for d in model.reference.graph.edge_device[paths.edges[first:end]]
                    ],
                    edge_times_seen=model.reference.graph.edge_count[paths.edges[first:end]].tolist(),
                    explanation=explanations[index] if explanations else None,
                )
            )
        return scores

    def _staleness(self, request: Request, state: PlantState) -> str:
        limits = self.model.reference.silence_limits
        return "; ".join(
            f"stale data: {feed} has been silent for {limits[feed] / SECOND / 60:.0f} minutes or more"
            for feed in state.stale_feeds(request.decision_time)
        )

    def _no_route(self, request: Request) -> str:
        for node in (request.origin, request.destination):
            if node not in self.model.reference.graph.node_index:
                return f"The reference period does not show node {node}."
        if request.origin == request.destination:
            return "The carrier is already at its destination."
        return f"No open route from {request.origin} to {request.destination} is known."
