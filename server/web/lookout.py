"""What the page asks about the plant: the serving process about the present, and an archive about the past.

Each answer is plain data, and brief to make.
"""

from contextlib import suppress
from typing import Any

from fabroute.server.calls import Call, Mode
from fabroute.server.errors import DatabaseUnavailable, NoModel, Overloaded
from fabroute.server.live.active_model import LoadedModel
from fabroute.server.live.advisor import Advisor
from fabroute.server.live.mirror import MirroredPeriod
from fabroute.server.past.archive import Archive
from fabroute.server.past.under_way import carriers_under_way, whereabouts, with_arrivals
from fabroute.server.past.whereabouts import Whereabouts
from fabroute.server.routing.answer import Answer, Status
from fabroute.server.routing.deliveries.delivery import Poll, StaleData, TooManyDeliveries, never
from fabroute.server.routing.request import Request
from fabroute.server.routing.state.overview import DeviceView, device_overview

_CALL_SECONDS = 3


class Lookout:
    def __init__(self, advisor: Advisor) -> None:
        self._advisor = advisor

    def __call__(self, question: str, *arguments: str) -> Any:
        if question == "dry_run":
            return self._dry_run(*arguments)
        return {"graph": self._graph, "sight": self._sight, "carriers": self._carriers}[question]()

    def _graph(self) -> dict[str, Any]:
        if (loaded := self._advisor.models.loaded) is None:
            raise NoModel(self._advisor.models.absence)
        reference, graph = loaded.model.reference, loaded.model.reference.graph
        return {
            "checksum": _map_id(loaded),
            "nodes": graph.nodes,
            "devices": graph.devices,
            "edges": [each.tolist() for each in (graph.edge_from, graph.edge_to, graph.edge_device)],
            "carrier_types": reference.carrier_types,
        }

    def _sight(self) -> dict[str, Any]:
        loaded = self._advisor.models.loaded
        model = {"model_id": loaded and loaded.model_id, "checksum": loaded and _map_id(loaded)}
        try:
            return model | self._advisor.inspect(_look)
        except (NoModel, DatabaseUnavailable, Overloaded) as error:
            return model | {"blind": str(error), "no_model": isinstance(error, NoModel)}

    def _carriers(self) -> list[Whereabouts]:
        moment, carriers = self._advisor.inspect(
            lambda period: (period.moment, whereabouts(period.state.picture(period.moment)))
        )
        call = Call(Request("", "", "", moment), Mode.LIST, poll=Poll(moment, may_reroute=never))
        with suppress(StaleData, TooManyDeliveries, Overloaded):
            return with_arrivals(carriers, self._advisor.list_deliveries(call, _CALL_SECONDS).deliveries)
        return carriers

    def _dry_run(self, origin: str, destination: str, carrier_type: str) -> dict[str, Any]:
        # A server that follows a replay is not at the present.
        moment = self._advisor.inspect(lambda period: period.moment)
        request = Request("", origin, destination, moment, carrier_type or None, explain=True)
        return _told(self._advisor.answer(Call(request, Mode.DRY_RUN), _CALL_SECONDS).answer, moment)


def ask_archive(archive: Archive, moment: int, question: str, *arguments: str) -> Any:
    """The same questions about any time. The map is the present one."""
    with archive.at(moment) as period:
        if question == "sight":
            return {"model_id": period.loaded.model_id} | _look(period)
        if question == "carriers":
            return carriers_under_way(period)
        origin, destination, carrier_type = arguments
        request = Request("", origin, destination, moment, carrier_type or None, explain=True)
        return _told(period.loaded.router.select(request, period.state), moment)


def _told(answer: Answer, moment: int) -> dict[str, Any]:
    chosen = answer.selected
    summary = chosen.explanation.summary if chosen and chosen.explanation else ""
    return {
        "moment": moment,
        "fallback_reason": answer.fallback_reason and answer.fallback_reason.name.lower(),
        "detail": answer.detail,
        "summary": summary,
        "times": chosen and (chosen.queue_seconds, chosen.total_seconds, chosen.total_p90_seconds),
        "routes": [
            {
                "path": each.path,
                "devices": each.edge_devices,
                "chosen": each is chosen,
                "total_seconds": each.total_seconds if each.status is Status.SCORED else None,
                "waits": each.edge_queue_seconds,
                "refusal": each.status_detail,
                "usual": bool(each.explanation and each.explanation.usual_route),
            }
            for each in answer.candidates
        ],
    }


def _map_id(loaded: LoadedModel) -> str:
    return f"{loaded.checksum}-{loaded.layout}"


def _look(period: MirroredPeriod) -> dict[str, Any]:
    moment, state = period.moment, period.state
    return {
        "moment": moment,
        "devices": device_overview(state.picture(moment), busy_only=True),
        # Rows with one heading are quicker to make here than a dictionary for each.
        "device_fields": DeviceView._fields,
        "closures": [
            each
            for each in state.closures
            if each.ends_at is None or each.ends_at > max(moment, each.starts_at)
        ],
        "stale_feeds": state.stale_feeds(moment),
        "watched_feeds": list(period.loaded.model.reference.silence_limits),
    }
