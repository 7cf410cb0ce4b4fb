"""What the page shows. However many are open, the server and the database are asked once in two seconds."""

import json
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from difflib import get_close_matches
from typing import Any
from zoneinfo import ZoneInfo

import psycopg
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from fabroute.server.routing.records import MINUTE, SECOND, Closure, Node
from fabroute.server.web.cached import Cached
from fabroute.server.web.plant_map.drawing import PlantMap
from fabroute.server.web.plant_map.places import Link
from fabroute.server.web.stories import call_in_brief, call_in_full, dry_run_in_full
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.connection.database import describe_failure
from fabroute.storage.errors import FabrouteError
from fabroute.storage.reads import recent_decisions
from fabroute.storage.reads.recent_decisions import LoggedCall

# Just under the page's own period, so that a lone page gets a new one each time.
SNAPSHOT_SECONDS = 1.9
# Reading a trial takes every command of it.
_TRIAL_SECONDS = 120
_PATIENCE_SECONDS = 3
# A dry run takes its turn among the real calls.
DRY_RUNS_A_SECOND = 2
# A replay whose clock has stood still for this long has ended.
_REPLAY_SILENCE_SECONDS = 30
_MOST_CLOSURES = 500


class Busy(FabrouteError):
    """The same request would be answered a moment later."""


class Board:
    def __init__(
        self,
        ask: Callable[..., Any],
        engine: Engine,
        timezone: str | None,
        read_trial: Callable[[], Mapping[str, Any] | None] = lambda: None,
    ) -> None:
        """`ask` reaches a `Lookout`."""
        self._ask, self._read_trial = ask, read_trial
        self._zone = ZoneInfo(timezone) if timezone else UTC
        self._link, self._link_free = BoundedConnection(engine), threading.Lock()
        self._snapshot = Cached(self._take_snapshot, SNAPSHOT_SECONDS)
        self._trial = Cached(self._trial_standing, _TRIAL_SECONDS)
        self._plant: PlantMap | None = None
        # The map as the browser gets it. None until a model is loaded.
        self.plan: dict[str, Any] | None = None
        self._nodes: frozenset[str] = frozenset()
        self._equipment: frozenset[str | None] = frozenset()
        self._moment: int | None = None
        self._moved_at = self._dry_run_at = -math.inf
        self._dry_running = threading.Lock()

    def snapshot(self) -> tuple[bytes | None, float]:
        """As JSON, with its age in seconds."""
        return self._snapshot.get(_PATIENCE_SECONDS)

    def search(self, text: str) -> list[dict[str, Any]]:
        with self._database() as link:
            return [self._listed(call) for call in recent_decisions.find_calls(link, text)]

    def decision(self, command_id: str, called_at: int) -> dict[str, Any] | None:
        with self._database() as link:
            call = recent_decisions.one_call(link, command_id, called_at)
        return call and call_in_full(call, self._plant) | {"time": self._time(call.decision_time)}

    def dry_run(self, origin: str, destination: str, carrier_type: str) -> dict[str, Any]:
        origin, destination = self._known(origin), self._known(destination)
        with self._dry_running:
            if time.monotonic() - self._dry_run_at < 1 / DRY_RUNS_A_SECOND:
                raise Busy(
                    f"Real calls come first: at most {DRY_RUNS_A_SECOND} dry runs a second. Try again."
                )
            self._dry_run_at = time.monotonic()
        answer = self._ask("dry_run", origin, destination, carrier_type)
        asked = {"origin": origin, "destination": destination, "time": self._time(answer["moment"])}
        return asked | dry_run_in_full(answer, self._plant)

    def close(self) -> None:
        with self._database() as link:
            link.close()

    @contextmanager
    def _database(self) -> Iterator[BoundedConnection]:
        """One connection serves every page."""
        if not self._link_free.acquire(timeout=_PATIENCE_SECONDS):
            raise Busy("The database is slow to answer. Try again.")
        try:
            yield self._link
        finally:
            self._link_free.release()

    def _known(self, node: str) -> str:
        if not self._nodes or node in self._nodes or node in self._equipment:
            return node
        if node.strip() in self._nodes:
            return node.strip()
        spelt = {name.casefold(): name for name in self._nodes}
        nearest = get_close_matches(node.strip().casefold(), spelt, 1)
        hint = f" The nearest is “{spelt[nearest[0]]}”." if nearest else ""
        raise FabrouteError(f"The model knows no node “{node}”.{hint}")

    def _take_snapshot(self) -> bytes:
        sight, clock = self._ask("sight"), time.time_ns() // 1000
        if sight["checksum"] and sight["checksum"] != (self.plan and self.plan["map_id"]):
            self._draw(self._ask("graph"))
        moment = sight.get("moment", clock)
        if self._moment not in (None, moment) and "blind" not in sight:
            self._moved_at = time.monotonic()
        self._moment = moment
        pulse, calls, blind = None, [], sight.get("blind")
        try:
            with self._database() as link:
                pulse = recent_decisions.read_pulse(link, moment, sight["model_id"])._asdict()
                calls = recent_decisions.newest_calls(link)
        except (psycopg.Error, Busy) as error:
            blind = blind or describe_failure(error) or str(error)

        replay = abs(clock - moment) > MINUTE
        called_lately = bool(calls) and abs(clock - calls[0].called_at) < _REPLAY_SILENCE_SECONDS * SECOND
        moving = called_lately or time.monotonic() - self._moved_at < _REPLAY_SILENCE_SECONDS
        local, trial = self._local(moment), self._trial.get(0.5)[0]
        warnings = [blind if sight.get("no_model") else f"Stale: {blind}"] if blind else []
        if replay and not moving:
            warnings.append(
                f"Stale: this is the plant as it stood on {local.day} {local:%b %Y at %H:%M}, the time of "
                "the last call or of the model's log. No call has been made at the present."
            )
        if feeds := sight.get("stale_feeds"):
            warnings.append(
                f"Stale: no new rows in {' or '.join(feeds)} for unusually long. "
                "The map is out of date, and calls fall back to the MCS's own routing."
            )
        stale = bool(warnings)
        if trial and trial.get("holding_usual"):
            warnings.append("The guard ended the trial, so the site's own routing is in use.")
        closures = sorted(map(Closure._make, sight.get("closures", ())), key=lambda each: each.starts_at)
        snapshot = {
            "time": f"{local:%H:%M:%S}",
            "date": f"{local:%a} {local.day} {local:%b %Y} · {self._zone}",
            "replay": replay,
            "stale": stale,
            "warnings": warnings,
            "seen": "blind" not in sight,
            "map_id": self.plan and self.plan["map_id"],
            "model_id": sight["model_id"],
            "devices": [
                dict(zip(sight["device_fields"], row, strict=True)) for row in sight.get("devices", ())
            ],
            "closures": [self._closure(each, moment) for each in closures[:_MOST_CLOSURES]],
            "stale_feeds": feeds or [],
            "pulse": pulse,
            "calls": [self._listed(call) for call in calls],
            "trial": trial if trial is not None else {"unknown": "being read"},
        }
        # A browser reads neither NaN nor Infinity.
        return json.dumps(json.loads(json.dumps(snapshot), parse_constant=lambda _: None)).encode()

    def _draw(self, graph: Mapping[str, Any]) -> None:
        nodes = list(map(Node._make, graph["nodes"]))
        links = [
            Link(nodes[here].node_id, nodes[there].node_id, graph["devices"][device])
            for here, there, device in zip(*graph["edges"], strict=True)
        ]
        plant = self._plant = PlantMap(nodes, links)
        self._nodes = frozenset(node.node_id for node in nodes)
        self._equipment = frozenset(node.equipment_id for node in nodes)
        self.plan = plant.as_json() | {
            "map_id": graph["checksum"],
            # The busiest first, so that a click on a place means its busiest node.
            "nodes": [(node.node_id, plant.node_at(node.node_id)) for node in nodes],
            "carrier_types": graph["carrier_types"],
        }

    def _trial_standing(self) -> Mapping[str, Any]:
        """Empty where there has never been a trial."""
        try:
            return self._read_trial() or {}
        except (SQLAlchemyError, psycopg.Error, FabrouteError) as error:
            return {"unknown": describe_failure(error) or str(error)}

    def _closure(self, closure: Closure, moment: int) -> dict[str, Any]:
        plant, node, to_node, device = self._plant, closure.node_id, closure.to_node, closure.device
        if node and to_node:
            what = f"{node} → {to_node}" + (f" by {device}" if device else "")
            at = plant and plant.edge_at(node, to_node, device)
        else:
            what = " at ".join(filter(None, (device, node))) or "Nothing named"
            at = plant and (plant.node_at(node) if node else plant.device_at(device or ""))
        return {
            "what": what,
            "at": at,
            "reason": closure.reason,
            "holds": closure.starts_at <= moment,
            "starts": self._time(closure.starts_at, "%H:%M"),
            "ends": closure.ends_at and self._time(closure.ends_at, "%H:%M"),
        }

    def _listed(self, call: LoggedCall) -> dict[str, Any]:
        return call_in_brief(call) | {"time": self._time(call.decision_time)}

    def _local(self, moment: int) -> datetime:
        return datetime.fromtimestamp(moment // SECOND, self._zone)

    def _time(self, moment: int, form: str = "%H:%M:%S") -> str | None:
        """With its date, unless that is the one at the top of the page. None for `infinity` and the like."""
        try:
            local = self._local(moment)
        except (OverflowError, ValueError, OSError):
            return None
        today = self._local(self._moment or moment)
        if local.date() == today.date():
            return f"{local:{form}}"
        return f"{local.day} {local:%b} {'' if local.year == today.year else f'{local.year} '}{local:{form}}"
