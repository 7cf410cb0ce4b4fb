"""A built model, and its stored form: gzipped JSON, with the boosters in LightGBM's own text format."""

import gzip
import json
import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

import lightgbm

from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.format_version import FORMAT_VERSION
from fabroute.server.routing.model_format import from_json, to_json
from fabroute.server.routing.network.choice import Choice
from fabroute.server.routing.network.overlay import with_layout
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.spelling import name_warnings
from fabroute.server.routing.prediction.delivery_promises import DeliveryPromises
from fabroute.server.routing.prediction.predictor import Predictor
from fabroute.server.routing.records import SECOND, SiteLayout
from fabroute.server.routing.settings import MethodSettings

__all__ = ["FORMAT_VERSION", "Model", "UnreadableModel"]


class UnreadableModel(ValueError):
    """The bytes are corrupt, or were written by a newer fabroute."""


@dataclass(frozen=True, eq=False)
class Model:
    settings: MethodSettings
    # The model has learned nothing from this moment on.
    until: int
    training_rows: int
    encoder: Encoder
    predictor: Predictor
    promises: DeliveryPromises
    # None in a format-1 model.
    choice: Choice | None = None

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

    def on(self, layout: SiteLayout) -> Self:
        """Return the same model combined with the site's current tables. A server always calls this.

        Until then, a model has the layout that it was trained with.
        """
        trained = self.encoder.trained
        encoder = Encoder(with_layout(trained, layout), self.encoder.projection, self.settings, trained)
        predictor = Predictor(self.predictor.fitted, encoder, self.predictor.forest)
        return replace(self, encoder=encoder, predictor=predictor)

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
            "choice": self.choice and self.choice._asdict(),
            "name_warnings": name_warnings(graph),
            "replaced_devices": reference.replaced_devices,
            "clears_alarms": reference.reliability.clears_alarms,
            "expiry_seconds": reference.expiry / SECOND,
            "stale_after_seconds": {feed: limit / SECOND for feed, limit in reference.silence_limits.items()},
        }

    def to_bytes(self) -> bytes:
        document = {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.model_dump(mode="json"),
            "until": self.until,
            "training_rows": self.training_rows,
            "reference": self.encoder.trained,
            "projection": self.encoder.projection,
            "fitted": self.predictor.fitted,
            "promises": self.promises,
            "choice": self.choice,
        }
        return gzip.compress(json.dumps(to_json(document), separators=(",", ":")).encode(), 6, mtime=0)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        try:
            plain = json.loads(gzip.decompress(data))
            if plain["map"]["format_version"] > FORMAT_VERSION:
                raise UnreadableModel(
                    f"The model is in format {plain['map']['format_version']}, and this fabroute reads "
                    f"up to format {FORMAT_VERSION}. Upgrade fabroute, or run `fabroute rebuild`."
                )
            document = from_json(plain)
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
                document.get("choice"),
            )
        except UnreadableModel:
            raise
        except (
            OSError, EOFError, zlib.error, ValueError, LookupError, TypeError, lightgbm.basic.LightGBMError
        ) as error:  # fmt: skip
            raise UnreadableModel(f"The model is corrupt ({error!r}). Run `fabroute rebuild`.") from error
