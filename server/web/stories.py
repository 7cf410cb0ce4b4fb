"""A decision as the page shows it: the chosen route, the other candidates, and what the carrier then did."""

from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from fabroute.server.routing.records import SECOND
from fabroute.server.web.plant_map.drawing import PlantMap
from fabroute.storage.reads.recent_decisions import LoggedCall

_FALLBACKS = {
    "no_usable_candidate": "no usable route",
    "no_model": "no model",
    "stale_data": "stale data",
    "database_unavailable": "database unavailable",
    "trial_control": "trial control",
}
_STEPS_NAMED = 9
_ROUTES_TOLD = 8


class _Route(NamedTuple):
    path: Sequence[str]
    devices: Sequence[str] | None = None
    chosen: bool = False
    total_seconds: float | None = None
    # Only a dry run has these: each edge's wait, why the route was not scored, and whether it is the site's.
    waits: Sequence[float] = ()
    refusal: str = ""
    usual: bool = False


def call_in_brief(call: LoggedCall) -> dict[str, Any]:
    """A row of the list. The actual time runs from first queueing to arrival, as in the report."""
    taken, actual = _journey(call)
    arrived = taken[-1] == _end(call)
    if arrived or call.ended:
        progress = "arrived" if arrived else "cancelled"
    else:
        progress = "under way" if len(taken) > 1 else "no move yet"
    return {
        "command_id": call.command_id,
        # As text, which JavaScript will not round.
        "called_at": str(call.called_at),
        "carrier_id": call.carrier_id,
        "origin": call.origin,
        "destination": _end(call),
        "shadow": call.shadow,
        "arm": call.arm,
        "fallback": _FALLBACKS.get(call.fallback_reason or "", call.fallback_reason),
        "trial_control": call.fallback_reason == "trial_control",
        "total_seconds": call.total_seconds,
        "p90_seconds": call.total_p90_seconds,
        "actual_seconds": actual,
        "followed": taken == list(call.path),
        "under_way": not (arrived or call.ended),
        "progress": progress,
    }


def call_in_full(call: LoggedCall, plant: PlantMap | None) -> dict[str, Any]:
    routes = [_Route(call.path, call.devices, True, call.total_seconds)] if call.path else []
    for path, total, *_ in call.candidates or ():
        if (path, total) != (call.path, call.total_seconds):
            routes.append(_Route(path, total_seconds=total))
    taken, _ = _journey(call)
    strayed = len(taken) > 1 and taken != list(call.path[: len(taken)])
    return call_in_brief(call) | {
        "why": call.detail,
        "routes": _ranked(routes, plant),
        "taken": _told(_Route(taken), plant) if strayed else None,
    }


def dry_run_in_full(answer: Mapping[str, Any], plant: PlantMap | None) -> dict[str, Any]:
    """From `Lookout`'s answer."""
    queue, total, p90 = answer["times"] or (None, None, None)
    return {
        "fallback": _FALLBACKS.get(answer["fallback_reason"]),
        "trial_control": answer["fallback_reason"] == "trial_control",
        "queue_seconds": queue,
        "total_seconds": total,
        "p90_seconds": p90,
        "why": answer["detail"],
        "summary": answer["summary"],
        "routes": _ranked([_Route(**route) for route in answer["routes"]], plant),
    }


def _end(call: LoggedCall) -> str:
    """The route may lead to one of the destination's alternatives."""
    return call.path[-1] if call.path else call.destination


def _journey(call: LoggedCall) -> tuple[list[str], float | None]:
    """The nodes passed from the call's origin on, and the seconds taken if the carrier has arrived."""
    nodes, set_out = [call.origin], call.decision_time
    for from_node, to_node, waiting_from, arrived_at in call.moves or ():
        if from_node != nodes[-1]:
            continue
        # A time long before the call is a placeholder, or a wait that the promise did not cover.
        if len(nodes) == 1 and waiting_from is not None:
            set_out = max(waiting_from, set_out)
        nodes.append(to_node)
        if to_node == _end(call):
            return nodes, (arrived_at - set_out) / SECOND if arrived_at >= set_out else None
    return nodes, None


def _ranked(routes: Sequence[_Route], plant: PlantMap | None) -> list[dict[str, Any]]:
    ranked = sorted(routes, key=lambda r: (not r.chosen, r.total_seconds is None, r.total_seconds))
    return [_told(route, plant) for route in ranked[:_ROUTES_TOLD]]


def _told(route: _Route, plant: PlantMap | None) -> dict[str, Any]:
    devices = plant.devices_along(route.path, route.devices) if plant else [""] * (len(route.path) - 1)
    # An edge that is its own device is best known by where it leads.
    steps = [
        edge[1] if device in ("", ">".join(edge)) else device
        for edge, device in zip(pairwise(route.path), devices, strict=True)
    ]
    remark = route.refusal
    if route.waits and max(route.waits) >= 30:
        longest = max(route.waits)
        remark = f"waits {longest:,.0f} s at {steps[list(route.waits).index(longest)]}"
    names = [name for name, _ in groupby(steps)]
    way = " › ".join(names)
    if len(names) > _STEPS_NAMED:
        way = f"{len(steps)} moves, by " + " … ".join(names[len(names) * part // 4] for part in (1, 2, 3))
    return {
        "chosen": route.chosen,
        "total_seconds": route.total_seconds,
        "way": way,
        "nodes": " › ".join(route.path),
        "remark": "; ".join(filter(None, ("the usual route" * route.usual, remark))),
        "corners": plant.trace(route.path, route.devices) if plant else [],
    }
