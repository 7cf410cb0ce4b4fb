"""How soon a stopped device is noticed, and how often a working one is taken for stopped."""

import numpy as np

from fabroute.jobs.simulation.engine.event_loop import simulate
from fabroute.jobs.simulation.policies.rivals import StaticRouting
from fabroute.jobs.simulation.study.lineup import FABROUTE
from fabroute.jobs.simulation.study.performance import warm_from
from fabroute.server.routing.records import DAY, MINUTE, SECOND
from fabroute.server.routing.state.overview import device_overview
from fabroute.server.routing.state.replay import Replay

EVERY = 30 * SECOND
# A shorter stop is over before a way round could pay.
LEAST_OUTAGE = 5 * MINUTE


def watched(arena, trial):
    """Carriers take their static routes, so the rows do not depend on what is believed."""
    shift = arena.twin.shift(trial.seed, trial.hours, trial.load)
    run, reference = (
        simulate(arena.twin.plant, shift, StaticRouting(arena.twin)),
        arena.models[FABROUTE].reference,
    )
    replay, moments = Replay(run.log(), reference), range(warm_from(run), run.end, EVERY)
    out = [[view.out_chance > 0.5 for view in device_overview(replay.at(at).picture(at))] for at in moments]
    return judged(dict(zip(reference.graph.devices, np.array(out).T, strict=True)), moments, shift.stops, run)


def judged(believed_out, moments, stops, run):
    """An outage counts if it held up a carrier. One that is never noticed counts with its whole length."""
    moments, delays, noticed = np.array(moments), [], []
    really_out = {device: np.zeros(len(moments), bool) for device in believed_out}
    for stop in (stop for stop in stops if stop.resource in really_out):
        during = (stop.start <= moments) & (moments < stop.end)
        really_out[stop.resource] |= during
        held = any(
            row.device == stop.resource and row.queued_at < stop.end <= row.started_at
            for row in run.traversals
        )
        if (
            held
            and stop.end - stop.start >= LEAST_OUTAGE
            and moments[0] <= stop.start < stop.end <= moments[-1]
        ):
            seen = moments[during & believed_out[stop.resource]]
            noticed.append(len(seen) > 0)
            delays.append((min(seen, default=stop.end) - stop.start) / SECOND)
    false_alarms = false_looks = 0
    for device, out in believed_out.items():
        for first, end in np.flatnonzero(np.diff(out, prepend=False, append=False)).reshape(-1, 2):
            # An alarm may be raised just as the stop ends.
            false_alarms += not really_out[device][max(0, first - 4) : end].any()
        false_looks += (out & ~really_out[device]).sum()
    device_days = len({row.device for row in run.traversals}) * len(moments) * EVERY / DAY
    return {
        "outages": len(delays),
        "noticed %": 100 * np.mean(noticed) if noticed else np.nan,
        "seconds to notice": np.mean(delays) if delays else np.nan,
        "false alarms a device-day": false_alarms / device_days,
        "minutes wrongly out a device-day": false_looks * EVERY / MINUTE / device_days,
    }
