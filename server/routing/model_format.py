"""Converts a model's parts to and from JSON. The names here define the format, so classes and fields can be
renamed freely.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import lightgbm
import numpy as np

from fabroute.server.routing.features.neighbourhood import Projection
from fabroute.server.routing.network.choice import Choice
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.habits.onward_moves import OnwardMoves
from fabroute.server.routing.network.habits.reliability import Reliability
from fabroute.server.routing.network.habits.service_order import ServiceOrder
from fabroute.server.routing.network.habits.vehicles import Vehicles
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.prediction.delivery_promises import DeliveryPromises
from fabroute.server.routing.prediction.predictor import Fitted
from fabroute.server.routing.prediction.queue_terms import OutsideTerms
from fabroute.server.routing.records import Node

_DTYPES = ("float64", "int64", "bool")


class _Part(NamedTuple):
    build: Any
    # Maps each stored name to its attribute. If an older model lacks a name, the attribute gets its default.
    attributes: Mapping[str, str]


def _part(build: Any, stored: str) -> _Part:
    """`stored` lists the stored names, each as `name`, or `name=attribute` where the two differ."""
    return _Part(build, {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in stored.split()})


# The only types that a stored model can name. A stored name is never reused for another meaning.
PARTS = {
    "Reference": _part(
        Reference,
        "graph usual static_weights transfer_scales servers risk_thresholds edges_by_queueing carrier_types "
        "expiry silence_limits reliability service_order onward_moves shunned_edges usual_routes "
        "placeholder_carriers wait_fences transfer_fences seen_servers successors replaced_devices "
        "free_transfers vehicles",
    ),
    "Graph": _part(
        Graph,
        "nodes devices relay edge_from edge_to edge_device edge_count turns declared enabled "
        "nominal_seconds carrier_types device_kinds named_in_log odd device_aliases unlinked_nodes "
        "unlinked_devices",
    ),
    "Node": _part(Node, "node_id equipment_id equipment_type sub_type location stock_key relay capacity x y"),
    "Usual": _part(
        UsualTimes,
        "edge_count edge_queue edge_transfer device_queue device_delay "
        "device_patience device_busy edge_spread prior_share",
    ),
    "Projection": _part(Projection, "mean deviation weights"),
    "Fitted": _part(Fitted, "boosters queue_terms calibration corrections"),
    "QueueTerms": _part(OutsideTerms, "slope longest_forecast stoppage_weight transfer_base most_carriers"),
    "Reliability": _part(
        Reliability,
        "outages_per_second mean_outage_seconds stray_share abort_share outage_seconds clears_alarms",
    ),
    "ServiceOrder": _part(ServiceOrder, "by_priority reordering_seconds usual_priority"),
    "OnwardMoves": _part(OnwardMoves, "edge chance ends"),
    "Vehicles": _part(Vehicles, "loading unloading usual_wait fleet interval"),
    "Choice": _part(Choice, "declared seen never_seen share_with_alternative"),
    "Promises": _part(
        DeliveryPromises, "p90_weights slack early_weights late_weights arrivals longest_queue"
    ),
}
_TAGS = {part.build: tag for tag, part in PARTS.items()}


def to_json(value: Any) -> Any:
    """Every JSON object is tagged with its type, so that a site's own names cannot be mistaken for tags."""
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "dtype": value.dtype.name, "shape": value.shape}
    if isinstance(value, lightgbm.Booster):
        # The parameters that follow the trees are not needed, and name the thread count.
        return {"booster": value.model_to_string().split("\nfeature_importances:")[0]}
    if tag := _TAGS.get(type(value)):
        attributes = PARTS[tag].attributes.items()
        return {"part": tag, "fields": {name: to_json(getattr(value, own)) for name, own in attributes}}
    if isinstance(value, dict):
        return {"map": {key: to_json(item) for key, item in value.items()}}
    return [to_json(item) for item in value] if isinstance(value, list | tuple) else value


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value and value["dtype"] in _DTYPES:
        return np.array(value["array"], value["dtype"]).reshape(value["shape"])
    if "booster" in value:
        return lightgbm.Booster(model_str=value["booster"])
    if "part" in value:
        build, attributes = PARTS[value["part"]]
        stored = value["fields"]
        return build(**{own: from_json(stored[name]) for name, own in attributes.items() if name in stored})
    return {key: from_json(item) for key, item in value["map"].items()}
