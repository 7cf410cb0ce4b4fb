"""Answers a request from a model and the plant's state. The twin and the server both use it."""

from collections.abc import Generator as Steps
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fabroute.server.routing.answer import Answer, CandidateScore, FallbackReason, Outcome, Status
from fabroute.server.routing.candidates.generator import Generator
from fabroute.server.routing.candidates.names import Names
from fabroute.server.routing.candidates.obstacles import Obstacles
from fabroute.server.routing.candidates.screening import CandidateSet, Refusal, Screen
from fabroute.server.routing.deliveries import progress
from fabroute.server.routing.deliveries.arrivals import Arrivals, carriers
from fabroute.server.routing.deliveries.delivery import OpenDelivery, Poll, StaleData
from fabroute.server.routing.deliveries.reroutes import Reroutes
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.habits.usual_routes import SiteRoutes
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import MINUTE, SECOND
from fabroute.server.routing.request import Closures, Request
from fabroute.server.routing.scoring import score_paths
from fabroute.server.routing.selection import choose
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.overview import device_overview
from fabroute.server.routing.state.picture import Picture
from fabroute.server.routing.state.plant_state import PlantState


class Router:
    """Any state passed to its methods must have been created for `model.reference`."""

    def __init__(self, model: Model, policy: PolicySettings) -> None:
        self.model = model
        self.policy = policy
        reference = model.reference
        self._names = Names(reference.graph)
        self._screen = Screen.of(reference, model.settings.min_edge_traversals, policy)
        self._generator = Generator(reference, self._screen, policy)
        self._obstacles = Obstacles(reference, self._screen, self._generator)
        self._arrivals = Arrivals(model, policy)
        self._reroutes = Reroutes(policy, self._names, self._generator)

    def candidates(self, request: Request) -> Sequence[Sequence[str]]:
        """Return the candidates for a plant with no traffic."""
        return self._candidates(self._names.resolved(request), None).routes

    def score(self, request: Request, state: PlantState) -> list[CandidateScore]:
        request, picture = self._names.resolved(request), _picture(request, state)
        return self._score(request, state, picture, self._candidates(request, picture))

    def select(self, request: Request, state: PlantState) -> Answer:
        """Choose a route. This records nothing, so the caller must add the decision to the state."""
        resolved, picture = self._names.resolved(request), _picture(request, state)
        candidates = self._score(resolved, state, picture, self._candidates(resolved, picture))
        answer = self._fallback(request, state, picture, candidates) or choose(
            candidates, resolved, self.policy
        )
        return self._completed(answer, request, picture)

    def select_usual(self, request: Request, state: PlantState, routes: SiteRoutes | None = None) -> Answer:
        """Like `select`, but choose the route that the site would use, whatever the queues are."""
        resolved, picture = self._names.resolved(request), _picture(request, state)
        usual = None
        if not request.candidates:
            # The site would turn to an alternative only when its destination cannot be reached.
            usual = self._generator.usual_route(
                self._names.resolved(replace(request, alternatives=())), picture, routes
            )
            usual = usual if usual.routes else self._generator.usual_route(resolved, picture, routes)
        candidates = self._score(resolved, state, picture, self._candidates(resolved, picture, usual))
        scored = [candidate for candidate in candidates if candidate.status == Status.SCORED]
        graph, stopped = self.model.reference.graph, picture.stopped_or_full
        scored.sort(
            key=lambda each: stopped[
                list(map(graph.edge_of, each.path, each.path[1:], each.edge_devices))
            ].sum()
        )
        kept = [candidate for candidate in scored if tuple(candidate.path) == tuple(request.current_route)]
        answer = self._fallback(request, state, picture, candidates) or choose(
            (kept or scored)[:1], resolved, self.policy
        )
        answer.candidates = candidates
        answer.detail = "It is the site's usual route." if answer.selected else answer.detail
        return self._completed(answer, request, picture)

    def deliveries(self, poll: Poll, state: PlantState) -> list[OpenDelivery]:
        """List the open commands that have a plan. Raises StaleData or TooManyDeliveries."""
        found: list[OpenDelivery] = []
        for _ in self.find_deliveries(poll, state, found):
            pass
        return found

    def find_deliveries(self, poll: Poll, state: PlantState, found: list[OpenDelivery]) -> Iterator[None]:
        """Like `deliveries`, but in short steps, between which the state may change.

        The last step fills `found`.
        """
        if stale := self._staleness(state, poll.decision_time):
            raise StaleData(stale)
        picture = state.picture(poll.decision_time).detached(self.model.until)
        commands = poll.wanted(picture.open_commands())
        yield
        listed = carriers(picture, commands)
        yield
        yield from self._arrivals.estimate(listed, state, picture)

        def score(request: Request, variant: Picture) -> Steps[None, None, list[CandidateScore]]:
            candidates = self._candidates(request, variant)
            yield
            return self._score(request, state, variant, candidates)

        yield from self._reroutes.choose(listed, poll, picture, score)
        found += poll.in_order(carrier.delivery for carrier in listed)

    def unknown_closed(self, request: Request) -> Closures:
        """Return the entries of the request's `closed` that match nothing in the plant."""
        return self._names.unknown(request.closed) if request.closed else request.closed

    def warm_up(self) -> None:
        """Compile or load every kernel, so that no caller waits for it."""
        request = Request("", *self.model.reference.graph.edges[0], self.model.until)
        state = PlantState(self.model.reference)
        picture = state.warm_up(request.decision_time)
        self.select(request, state)
        self._generator.warm_up(picture)
        device_overview(picture)
        progress.warm_up(picture)
        route = request.origin, request.destination
        request.deadline, request.explain = request.decision_time, True
        score_paths(self.model, self.policy, request, state, picture, [route], Paths.of([[0]]))

    def _score(
        self, request: Request, state: PlantState, picture: Picture, found: CandidateSet
    ) -> list[CandidateScore]:
        routes, refusals, paths = found
        if stale := self._staleness(state, picture.moment):
            refusals = [refusal or Refusal(Status.UNSUPPORTED, stale) for refusal in refusals]
        usable = [route for route, refusal in zip(routes, refusals, strict=True) if not refusal]
        scored = iter(
            score_paths(self.model, self.policy, request, state, picture, usable, paths) if usable else ()
        )
        scores = [
            CandidateScore(route, *refusal) if refusal else next(scored)
            for route, refusal in zip(routes, refusals, strict=True)
        ]
        for score in scores if request.explain else ():
            if score.explanation and self._generator.is_usual(score.path):
                score.explanation = replace(score.explanation, usual_route=True)
        if request.candidates:
            return scores
        # Drop generated routes that are infeasible, unless they are needed to explain why there is no route.
        current = tuple(request.current_route)
        return [
            score for score in scores if score.status != Status.INFEASIBLE or score.path == current
        ] or scores

    def _candidates(
        self, request: Request, picture: Picture | None, found: CandidateSet | None = None
    ) -> CandidateSet:
        if request.candidates:
            return self._given(request.candidates, request, picture)
        found = found or self._generator.candidates(request, picture)
        current = tuple(request.current_route)
        if current and current not in found.routes:
            return found.followed_by(self._given([current], request, picture))
        return found

    def _given(
        self, routes: Sequence[Sequence[str]], request: Request, picture: Picture | None
    ) -> CandidateSet:
        screened = self._screen.screen(routes, request)
        return self._generator.with_best_cars(screened, request, picture) if picture else screened

    def _completed(self, answer: Answer, request: Request, picture: Picture) -> Answer:
        if unknown := self.unknown_closed(request):
            answer.detail = f"{answer.detail} {self._names.warning(unknown)}"
        if answer.selected:
            graph, path = self.model.reference.graph, answer.selected.path
            if obstacle := self._generator.obstacle_gone_round(request, path, picture):
                answer.detail = f"On the shortest route, {obstacle}, so this one goes round. {answer.detail}"
            traveller = picture.traveller(request.priority, graph.node_index[path[0]])
            if traveller.queued_for == graph.edge_index[path[0], path[1]]:
                answer.waiting_since = picture.moment + round(traveller.joined * SECOND)
        return answer

    def _fallback(
        self, request: Request, state: PlantState, picture: Picture, candidates: Sequence[CandidateScore]
    ) -> Answer | None:
        if any(candidate.status == Status.SCORED for candidate in candidates):
            return None
        if stale := self._staleness(state, picture.moment):
            return Answer(Outcome.FALLBACK, candidates, None, FallbackReason.STALE_DATA, stale)
        if request.candidates:
            detail = f"No candidate can be used. The first is refused: {candidates[0].status_detail}."
        else:
            detail = self._no_route(request, picture, [each.status_detail for each in candidates[:1]])
        return Answer(Outcome.FALLBACK, candidates, None, FallbackReason.NO_USABLE_CANDIDATE, detail)

    def _staleness(self, state: PlantState, moment: int) -> str:
        limits = self.model.reference.silence_limits
        return "; ".join(
            f"stale data: {feed} has been silent for {limits[feed] / MINUTE:.0f} minutes or more"
            for feed in state.stale_feeds(moment)
        )

    def _no_route(self, request: Request, picture: Picture, refusals: Sequence[str]) -> str:
        graph, resolved = self.model.reference.graph, self._names.resolved(request)
        if ports := graph.equipment.get(request.origin):
            return (
                f"{request.origin} is an equipment. Give the port where the carrier is, such as {ports[0]}."
            )
        if request.origin == resolved.destination:
            return "The carrier is already at its destination."
        unknown = [node for node in (request.origin, resolved.destination) if node not in graph.node_index]
        if request.origin in unknown or graph.node_index.keys().isdisjoint(resolved.destinations):
            hint = self._names.hint("node", unknown[0])
            return f"Node {unknown[0]} is not on any edge in the model's log or the route master.{hint}"
        carrier = f" for a carrier of type {request.carrier_type}" if request.carrier_type else ""
        told = f"No open route leads from {request.origin} to {request.destination}{carrier}."
        obstacles = self._obstacles.on_the_way(resolved, picture)
        if obstacles is None:
            return f"{told} Neither the model's log nor the route master connects them."
        return (
            f"{told} On the best route, {'; and '.join(obstacles or refusals)}."
            if obstacles or refusals
            else told
        )


def _picture(request: Request, state: PlantState) -> Picture:
    return state.picture(request.decision_time).without(request.command_id)
