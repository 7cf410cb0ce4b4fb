"""A built model, and its stored form: gzipped JSON, with the boosters in LightGBM's own text format."""

import gzip
import json
import zlib
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Self

import lightgbm
import numpy as np

from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.features.neighbourhood import Projection
from fabroute.server.routing.graph import Graph
from fabroute.server.routing.predictor import Fitted, Predictor
from fabroute.server.routing.promises import Promises
from fabroute.server.routing.queue_terms import QueueTerms
from fabroute.server.routing.records import SECOND, Node
from fabroute.server.routing.reference import Reference
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.usual import Usual

FORMAT_VERSION = 1

# The only types that a stored model can name. Their field names are part of the format.
_PARTS: dict[str, Any] = {
    part.__name__: part for part in (Reference, Graph, Node, Usual, Projection, Fitted, QueueTerms, Promises)
}
_DTYPES = ("float64", "int64", "bool")


class UnreadableModel(ValueError):
    """The bytes are corrupt, or were written by a newer fabroute."""


@dataclass(frozen=True, eq=False)
class Model:
    settings: MethodSettings
    # It knows nothing from this moment on.
    until: int
    training_rows: int
    encoder: Encoder
    predictor: Predictor
    promises: Promises

    @property
    def reference(self) -> Reference:
        return self.encoder.reference

    @property
    def risk_thresholds(self) -> list[float]:
        return [float(threshold) for threshold in self.reference.risk_thresholds]

    @property
    def command_lookback(self) -> int:
        return self.reference.command_lookback

    @property
    def telemetry_lookback(self) -> int:
        return self.reference.telemetry_lookback

    def summary(self) -> dict[str, Any]:
        reference, graph = self.reference, self.reference.graph
        return {
            "nodes": len(graph.nodes),
            "edges": len(graph.edges),
            "devices": len(graph.devices),
            "reference_traversals": int(graph.edge_count.sum()),
            "training_rows": self.training_rows,
            "features": len(self.predictor.columns),
            "trees": sum(booster.num_trees() for booster in self.predictor.fitted.boosters),
            "risk_thresholds": self.risk_thresholds,
            "expiry_seconds": reference.expiry / SECOND,
            "stale_after_seconds": {feed: limit / SECOND for feed, limit in reference.silence_limits.items()},
        }

    def to_bytes(self) -> bytes:
        document = {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.model_dump(mode="json"),
            "until": self.until,
            "training_rows": self.training_rows,
            "reference": self.reference,
            "projection": self.encoder.projection,
            "fitted": self.predictor.fitted,
            "promises": self.promises,
        }
        return gzip.compress(json.dumps(_plain(document), separators=(",", ":")).encode(), 6, mtime=0)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        try:
            plain = json.loads(gzip.decompress(data))
            if plain["map"]["format_version"] != FORMAT_VERSION:
                raise UnreadableModel(
                    f"The model is in format {plain['map']['format_version']}, and this fabroute reads "
                    f"format {FORMAT_VERSION}. Upgrade fabroute, or run `fabroute rebuild`."
                )
            document = _restored(plain)
            settings = MethodSettings(**document["settings"])
            encoder = Encoder(document["reference"], document["projection"], settings)
            predictor = Predictor(document["fitted"], encoder)
            return cls(
                settings,
                document["until"],
                document["training_rows"],
                encoder,
                predictor,
                document["promises"],
            )
        except UnreadableModel:
            raise
        except (
            OSError, EOFError, zlib.error, ValueError, LookupError, TypeError, lightgbm.basic.LightGBMError
        ) as error:  # fmt: skip
            raise UnreadableModel(f"The model is corrupt ({error!r}). Run `fabroute rebuild`.") from error


def _plain(value: Any) -> Any:
    """Every JSON object is tagged with what it holds, so that a site's own names cannot pass for a tag."""
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "dtype": value.dtype.name, "shape": value.shape}
    if isinstance(value, lightgbm.Booster):
        # The parameters that follow the trees are not needed, and name the thread count.
        return {"booster": value.model_to_string().split("\nfeature_importances:")[0]}
    if type(value).__name__ in _PARTS:
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        return {
            "part": type(value).__name__,
            "fields": {name: _plain(getattr(value, name)) for name in names},
        }
    if isinstance(value, dict):
        return {"map": {key: _plain(item) for key, item in value.items()}}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return [_restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value and value["dtype"] in _DTYPES:
        return np.array(value["array"], value["dtype"]).reshape(value["shape"])
    if "booster" in value:
        return lightgbm.Booster(model_str=value["booster"])
    if "part" in value:
        return _PARTS[value["part"]](**{name: _restored(item) for name, item in value["fields"].items()})
    return {key: _restored(item) for key, item in value["map"].items()}
