"""Answering a request from a model and the plant's state, for the twin and the server alike."""

from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.answer import Answer, CandidateScore, FallbackReason, Outcome, Status
from fabroute.server.routing.candidates.generator import Generator
from fabroute.server.routing.candidates.screening import CandidateSet, Refusal, Screen
from fabroute.server.routing.compiled import Flags
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request
from fabroute.server.routing.scoring import score_paths
from fabroute.server.routing.selection import choose
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.in_flight.ledger import owner_of
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.state.situation import Situation, situation_at
from fabroute.server.routing.state.stock import full_nodes


class Router:
    def __init__(self, model: Model, policy: PolicySettings) -> None:
        self.model = model
        self.policy = policy
        reference = model.reference
        self._screen = Screen(
            reference.graph,
            model.settings.min_edge_traversals,
            policy.max_path_edges,
            reference.shunned_edges,
            declared_only=policy.declared_edges_only,
            undriven=policy.undriven_edges,
        )
        self._generator = Generator(reference, self._screen, policy)
        # A capacity of zero is how many tables say "none given".
        capacity = np.array(
            [max(node.capacity or 0, 0) or np.inf for node in reference.graph.nodes], np.float64
        )
        self._capacity = capacity if policy.avoid_full_nodes and np.isfinite(capacity).any() else None

    def candidates(self, request: Request) -> Sequence[Sequence[str]]:
        """Those of a plant with no traffic."""
        return self._candidates(request, None, None).routes

    def score(self, request: Request, state: PlantState) -> list[CandidateScore]:
        return self._score(request, state, self._staleness(request, state))

    def select(self, request: Request, state: PlantState) -> Answer:
        """It records nothing: the caller adds the decision to the state."""
        stale = self._staleness(request, state)
        candidates = self._score(request, state, stale)
        return self._fallback(request, candidates, stale) or choose(candidates, request, self.policy)

    def select_usual(self, request: Request, state: PlantState) -> Answer:
        """As `select`, but it takes the route that the site would, blind to queues. Closures hold."""
        stale = self._staleness(request, state)
        candidates = self._score(request, state, stale, usual=True)
        scored = [candidate for candidate in candidates if candidate.status == Status.SCORED]
        kept = [candidate for candidate in scored if tuple(candidate.path) == tuple(request.current_route)]
        answer = self._fallback(request, candidates, stale) or choose(
            (kept or scored)[:1], request, self.policy
        )
        answer.candidates = candidates
        answer.detail = "It is the site's usual route." if answer.selected else answer.detail
        return answer

    def warm_up(self) -> None:
        """Compile or load every kernel, so that no caller waits for it."""
        request = Request("", *self.model.reference.graph.edges[0], self.model.until)
        state = PlantState(self.model.reference)
        now = situation_at(self.model.reference, state, request.decision_time)
        self.select(request, state)
        self._generator.warm_up(now)
        full = self._full_nodes(state, now)
        score_paths(
            self.model,
            self.policy,
            request,
            state,
            now,
            full,
            [(request.origin, request.destination)],
            Paths.of([[0]]),
        )

    def _score(
        self, request: Request, state: PlantState, stale: str, usual: bool = False
    ) -> list[CandidateScore]:
        now = situation_at(self.model.reference, state, request.decision_time, owner_of(request.command_id))
        full = None if usual else self._full_nodes(state, now)
        routes, refusals, paths = self._candidates(request, now, full, usual)
        if stale:
            refusals = [refusal or Refusal(Status.UNSUPPORTED, stale) for refusal in refusals]
        usable = [route for route, refusal in zip(routes, refusals, strict=True) if not refusal]
        scores = iter(
            score_paths(self.model, self.policy, request, state, now, full, usable, paths) if usable else ()
        )
        found = [
            CandidateScore(route, *refusal) if refusal else next(scores)
            for route, refusal in zip(routes, refusals, strict=True)
        ]
        if request.candidates:
            return found
        # A route of fabroute's own that meets a closure is worth showing only to say why there is no other.
        current = tuple(request.current_route)
        return [
            score for score in found if score.status != Status.INFEASIBLE or score.path == current
        ] or found

    def _candidates(
        self, request: Request, now: Situation | None, full: Flags | None, usual: bool = False
    ) -> CandidateSet:
        if request.candidates:
            return self._given(request.candidates, request, now)
        if now and usual:
            found = self._generator.usual_route(request, now)
        else:
            found = self._generator.candidates(request, now, full)
        current = tuple(request.current_route)
        if current and current not in found.routes:
            return found.followed_by(self._given([current], request, now))
        return found

    def _given(
        self, routes: Sequence[Sequence[str]], request: Request, now: Situation | None
    ) -> CandidateSet:
        screened = self._screen.screen(routes, request)
        return self._generator.with_best_cars(screened, request, now) if now else screened

    def _full_nodes(self, state: PlantState, now: Situation) -> Flags | None:
        if self._capacity is None:
            return None
        graph, moment = self.model.reference.graph, now.conditions.moment
        _, stored, stored_at = state.readings.at(moment)
        finishes = now.recent_finishes
        full = full_nodes(
            self._capacity, stored, stored_at, now.bound_for, finishes, graph.edge_from, graph.edge_to, moment
        )
        return full if full.any() else None

    def _fallback(self, request: Request, candidates: Sequence[CandidateScore], stale: str) -> Answer | None:
        if stale:
            return Answer(Outcome.FALLBACK, candidates, None, FallbackReason.STALE_DATA, stale)
        if not request.candidates and not any(candidate.status == Status.SCORED for candidate in candidates):
            why = "".join(f" One way is refused: {candidate.status_detail}." for candidate in candidates[:1])
            return Answer(
                Outcome.FALLBACK,
                candidates,
                None,
                FallbackReason.NO_USABLE_CANDIDATE,
                self._no_route(request) + why,
            )
        return None

    def _staleness(self, request: Request, state: PlantState) -> str:
        limits = self.model.reference.silence_limits
        return "; ".join(
            f"stale data: {feed} has been silent for {limits[feed] / SECOND / 60:.0f} minutes or more"
            for feed in state.stale_feeds(request.decision_time)
        )

    def _no_route(self, request: Request) -> str:
        for node in (request.origin, request.destination):
            if node not in self.model.reference.graph.node_index:
                return f"The reference period does not show node {node}, and nor does the layout."
        if request.origin == request.destination:
            return "The carrier is already at its destination."
        carrier = f" for a carrier of type {request.carrier_type}" if request.carrier_type else ""
        declared = " Only declared edges are used." if self.policy.declared_edges_only else ""
        return f"No open route from {request.origin} to {request.destination} is known{carrier}.{declared}"
