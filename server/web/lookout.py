"""All that the serving process does for the page. Each answer is plain data, and brief to make."""

from typing import Any

from fabroute.server.calls import Call, Mode
from fabroute.server.errors import DatabaseUnavailable, Malformed, NoModel, Overloaded
from fabroute.server.live.active_model import LoadedModel
from fabroute.server.live.advisor import Advisor
from fabroute.server.live.mirror import MirroredPeriod
from fabroute.server.routing.answer import Status
from fabroute.server.routing.request import Request
from fabroute.server.routing.state.overview import DeviceView, device_overview

_DRY_RUN_SECONDS = 3


class Lookout:
    def __init__(self, advisor: Advisor) -> None:
        self._advisor = advisor

    def __call__(self, question: str, *arguments: str) -> dict[str, Any]:
        if question == "dry_run":
            return self._dry_run(*arguments)
        return self._graph() if question == "graph" else self._sight()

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

    def _dry_run(self, origin: str, destination: str, carrier_type: str) -> dict[str, Any]:
        if origin == destination:
            raise Malformed("From and To are the same node, so there is nothing to route.")
        # At the present, it would drag a server that is replaying the past away from there.
        moment = self._advisor.inspect(lambda period: period.moment)
        request = Request("", origin, destination, moment, carrier_type or None, explain=True)
        answer = self._advisor.answer(Call(request, Mode.DRY_RUN), _DRY_RUN_SECONDS).answer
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
        "closures": [each for each in state.closures if each.ends_at is None or each.ends_at > moment],
        "stale_feeds": state.stale_feeds(moment),
    }
