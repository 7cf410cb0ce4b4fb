"""What the page shows. However many are open, the server and the database are asked once in two seconds.

A viewer who picks a time is answered from an archive in this process, and the server is not asked at all.
"""

import json
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from fabroute.server.past.story import read_story
from fabroute.server.past.telling import Clock
from fabroute.server.past.whereabouts import Whereabouts
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Closure, Node
from fabroute.server.web.cached import Cached
from fabroute.server.web.carriers import at_device, late_carriers, story_in_full
from fabroute.server.web.node_names import NodeNames
from fabroute.server.web.plant_map.drawing import PlantMap
from fabroute.server.web.plant_map.places import Link
from fabroute.server.web.site_clock import SiteClock
from fabroute.server.web.stories import call_in_brief, call_in_full, dry_run_in_full
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.connection.database import describe_failure
from fabroute.storage.errors import FabrouteError
from fabroute.storage.reads import recent_decisions
from fabroute.storage.reads.carrier_rows import newest_rows
from fabroute.storage.reads.plant_log import FEEDS, LATEST
from fabroute.storage.reads.recent_decisions import LoggedCall

# Just under the page's own period, so that a lone page gets a new one each time.
SNAPSHOT_SECONDS = 1.9
# Listing the carriers costs the server as much as a poll does.
_CARRIERS_SECONDS = 3.9
# Reading a trial is slow, because it reads all of the trial's commands.
_TRIAL_SECONDS = 120
_PATIENCE_SECONDS = 3
# A dry run takes its turn among the real calls.
DRY_RUNS_A_SECOND = 2
# A replay whose clock has stood still for this long has ended.
_REPLAY_SILENCE_SECONDS = 30
_MOST_CLOSURES = 500


class Busy(FabrouteError):
    """The same request would be answered a moment later."""


def _no_archive(*question: Any) -> Any:
    raise FabrouteError("This page cannot show the past.")


class Board:
    def __init__(
        self,
        ask: Callable[..., Any],
        engine: Engine,
        timezone: str | None,
        read_trial: Callable[[], Mapping[str, Any] | None] = lambda: None,
        ask_about: Callable[..., Any] = _no_archive,
    ) -> None:
        """`ask` reaches a `Lookout`. `ask_about` takes a moment, and then the same questions."""
        self._ask, self._ask_about, self._read_trial = ask, ask_about, read_trial
        self.clock = SiteClock(timezone)
        self._link, self._link_free = BoundedConnection(engine), threading.Lock()
        self._snapshot = Cached(self._take_snapshot, SNAPSHOT_SECONDS)
        self._trial = Cached(self._trial_standing, _TRIAL_SECONDS)
        self._present_carriers = Cached(self._list_carriers, _CARRIERS_SECONDS)
        self._plant: PlantMap | None = None
        # The map as the browser gets it. None until a model is loaded.
        self.plan: dict[str, Any] | None = None
        self._names = NodeNames()
        self._moment: int | None = None
        self._moved_at = self._dry_run_at = -math.inf
        self._dry_running = threading.Lock()

    def snapshot(self) -> tuple[bytes | None, float]:
        """As JSON, with its age in seconds."""
        return self._snapshot.get(_PATIENCE_SECONDS)

    def snapshot_at(self, moment: int) -> bytes:
        # The shared snapshot keeps the map up to date.
        self.snapshot()
        sight = self._ask_about(moment, "sight")
        with self._database() as link:
            pulse = recent_decisions.read_pulse(link, moment, sight["model_id"])._asdict()
            calls = recent_decisions.newest_calls(link, moment)
        warnings = [
            f"The log has no rows in {feed} around this time, so the map may be wrong."
            for feed in sight["stale_feeds"]
        ]
        state = {"past": True, "replay": False, "stale": False, "warnings": warnings, "pulse": pulse}
        return _as_json(self._view(sight, moment, calls, self._carriers(moment)) | state)

    def search(
        self, text: str, fallbacks_only: bool = False, node: str = "", at: int | None = None
    ) -> list[dict[str, Any]]:
        with self._database() as link:
            calls = recent_decisions.find_calls(link, text, fallbacks_only, node, at or LATEST - 1)
        return [self._listed(call, at or self._moment) for call in calls]

    def decision(self, command_id: str, called_at: int) -> dict[str, Any] | None:
        with self._database() as link:
            call = recent_decisions.one_call(link, command_id, called_at)
        return call and call_in_full(call, self._plant) | {
            "time": self.clock.shown(call.decision_time, self._moment)
        }

    def carrier(self, name: str, at: int | None = None) -> dict[str, Any]:
        moment, carriers = at or self._present(), self._carriers(at)
        with self._database() as link:
            story = read_story(link, name, moment, lambda: carriers)
        return story_in_full(story, self._plant, self._clock_at(moment))

    def device(self, name: str, at: int | None = None) -> dict[str, Any]:
        moment = at or self._present()
        return at_device(name, self._carriers(at), moment, self._clock_at(moment))

    def dry_run(
        self, origin: str, destination: str, carrier_type: str, at: int | None = None
    ) -> dict[str, Any]:
        origin, destination = self._names.meant(origin), self._names.meant(destination)
        if origin == destination:
            raise FabrouteError("From and To are the same node, so there is nothing to route.")
        if at is None:
            self._take_a_turn()
            answer = self._ask("dry_run", origin, destination, carrier_type)
        else:
            answer = self._ask_about(at, "dry_run", origin, destination, carrier_type)
        asked = {
            "origin": origin,
            "destination": destination,
            "time": self.clock.shown(answer["moment"], None),
        }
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

    def _take_a_turn(self) -> None:
        with self._dry_running:
            if time.monotonic() - self._dry_run_at < 1 / DRY_RUNS_A_SECOND:
                raise Busy(
                    f"Real calls come first: at most {DRY_RUNS_A_SECOND} dry runs a second. Try again."
                )
            self._dry_run_at = time.monotonic()

    def _present(self) -> int:
        self.snapshot()
        return self._moment or time.time_ns() // 1000

    def _carriers(self, at: int | None) -> Sequence[Whereabouts]:
        if at is None:
            return self._present_carriers.get(1.0)[0] or []
        found: Sequence[Whereabouts] = self._ask_about(at, "carriers")
        return found

    def _list_carriers(self) -> list[Whereabouts]:
        # The snapshot says why the plant cannot be seen.
        with suppress(FabrouteError):
            return list(map(Whereabouts._make, self._ask("carriers")))
        return []

    def _take_snapshot(self) -> bytes:
        sight, clock = self._ask("sight"), time.time_ns() // 1000
        if sight["checksum"] and sight["checksum"] != (self.plan and self.plan["map_id"]):
            self._draw(self._ask("graph"))
        moment = sight.get("moment", clock)
        if self._moment not in (None, moment) and "blind" not in sight:
            self._moved_at = time.monotonic()
        self._moment = moment
        pulse, calls, ends, blind = None, [], {}, sight.get("blind")
        try:
            with self._database() as link:
                pulse = recent_decisions.read_pulse(link, moment, sight["model_id"])._asdict()
                calls = recent_decisions.newest_calls(link)
                ends = newest_rows(link, max(clock, moment))
        except (psycopg.Error, Busy) as error:
            blind = blind or describe_failure(error) or str(error)

        replay = abs(clock - moment) > MINUTE
        called_lately = bool(calls) and abs(clock - calls[0].called_at) < _REPLAY_SILENCE_SECONDS * SECOND
        moving = called_lately or time.monotonic() - self._moved_at < _REPLAY_SILENCE_SECONDS
        local, trial = self.clock.local(moment), self._trial.get(0.5)[0]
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
        # Where an MCS calls, a silent feed is a fault that must be seen. Where none does, it is an export.
        in_use = (moving and replay) or (bool(calls) and abs(clock - calls[0].called_at) < HOUR)
        imported = not (blind or in_use) and (replay or feeds)
        state = {
            "past": False,
            "replay": replay,
            "stale": stale,
            "warnings": warnings,
            "pulse": pulse,
            "log_end": _log_end(ends, sight["watched_feeds"]) if imported else None,
        }
        return _as_json(self._view(sight, moment, calls, self._carriers(None)) | state)

    def _view(
        self,
        sight: Mapping[str, Any],
        moment: int,
        calls: Sequence[LoggedCall],
        carriers: Sequence[Whereabouts],
    ) -> dict[str, Any]:
        """What a snapshot of the present and one of the past have in common."""
        local, trial = self.clock.local(moment), self._trial.get()[0]
        closures = sorted(map(Closure._make, sight.get("closures", ())), key=lambda each: each.starts_at)
        devices = [dict(zip(sight["device_fields"], row, strict=True)) for row in sight.get("devices", ())]
        for view in devices:
            for state in ("out", "queued"):
                began = moment - round(view[f"{state}_for"] * SECOND)
                view[f"{state}_since"] = self.clock.shown(began, moment, "%H:%M") if began < moment else None
        return {
            "moment": moment,
            "local": f"{local:%Y-%m-%dT%H:%M:%S}",
            "time": f"{local:%H:%M:%S}",
            "date": f"{local:%a} {local.day} {local:%b %Y} · {self.clock.zone}",
            "seen": "blind" not in sight,
            "map_id": self.plan and self.plan["map_id"],
            "model_id": sight["model_id"],
            "devices": devices,
            "closures": [self._closure(each, moment) for each in closures[:_MOST_CLOSURES]],
            "stale_feeds": sight.get("stale_feeds", []),
            "calls": [self._listed(call, moment) for call in calls],
            "late": late_carriers(carriers, moment, self._clock_at(moment)),
            "trial": trial if trial is not None else {"unknown": "being read"},
        }

    def _draw(self, graph: Mapping[str, Any]) -> None:
        nodes = list(map(Node._make, graph["nodes"]))
        links = [
            Link(nodes[here].node_id, nodes[there].node_id, graph["devices"][device])
            for here, there, device in zip(*graph["edges"], strict=True)
        ]
        plant = self._plant = PlantMap(nodes, links)
        self._names = NodeNames(nodes, links)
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
            "starts": self.clock.shown(closure.starts_at, moment, "%H:%M"),
            "ends": closure.ends_at and self.clock.shown(closure.ends_at, moment, "%H:%M"),
        }

    def _listed(self, call: LoggedCall, today: int | None) -> dict[str, Any]:
        return call_in_brief(call) | {"time": self.clock.shown(call.decision_time, today)}

    def _clock_at(self, today: int) -> Clock:
        return lambda moment: self.clock.shown(moment, today)


def _log_end(newest: Mapping[str, int], watched: Sequence[str]) -> int | None:
    """The last time at which every feed was alive. The feeds of an export seldom end together."""
    ends = [newest[feed] for feed in watched or FEEDS if feed in newest]
    return min(ends) + 1 if ends else None


def _as_json(snapshot: Mapping[str, Any]) -> bytes:
    # A browser reads neither NaN nor Infinity.
    return json.dumps(json.loads(json.dumps(snapshot), parse_constant=lambda _: None)).encode()
