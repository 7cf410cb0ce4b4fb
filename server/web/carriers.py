"""Carriers as the page shows them: the late ones, those at a device, and the story of one."""

from collections.abc import Sequence
from typing import Any

from fabroute.server.past import telling
from fabroute.server.past.story import UNFINISHED, CommandStory, StoryMove
from fabroute.server.past.telling import Clock
from fabroute.server.past.whereabouts import Whereabouts
from fabroute.server.routing.records import SECOND
from fabroute.server.web.plant_map.drawing import PlantMap

_MOST_LISTED = 200


def late_carriers(carriers: Sequence[Whereabouts], moment: int, clock: Clock) -> dict[str, Any]:
    """The latest first. One that was promised nothing is listed while it is held up."""

    def lateness(each: Whereabouts) -> float:
        if each.promised_at is None:
            return moment - each.since
        return (each.expected_at or moment) - each.promised_at

    late = [each for each in carriers if each.late or (each.held_up and each.promised_at is None)]
    late.sort(key=lateness, reverse=True)
    return {"count": len(late), "listed": [_row(each, moment, clock) for each in late[:_MOST_LISTED]]}


def at_device(device: str, carriers: Sequence[Whereabouts], moment: int, clock: Clock) -> dict[str, Any]:
    there = [each for each in carriers if each.devices[0] == device]
    coming = [each for each in carriers if device in each.devices[1:] and each.devices[0] != device]
    return {
        "device": device,
        "there": [_row(each, moment, clock) for each in there[:_MOST_LISTED]],
        "coming": [_row(each, moment, clock) for each in coming[:_MOST_LISTED]],
    }


def story_in_full(story: CommandStory, plant: PlantMap | None, clock: Clock) -> dict[str, Any]:
    done = [move for move in story.moves if move.outcome == "completed"]
    passed = [*(move.from_node for move in done[:1]), *(move.to_node for move in done)]
    ahead = story.place.route if story.place else ()
    return {
        "story": story.command_id,
        "carrier_id": story.carrier_id,
        "origin": story.origin,
        "destination": story.destination,
        "state": story.state,
        "verdict": telling.verdict(story),
        "outlook": telling.outlook(story, clock),
        "entries": [
            {"time": clock(moment)}
            | (
                _move(entry, story, clock)
                if isinstance(entry, StoryMove)
                else {"advice": telling.advice_in_words(entry)}
            )
            for moment, entry in telling.timeline(story)
        ],
        "earlier": [{"command_id": name, "time": clock(began)} for name, began in story.earlier],
        "passed": plant.trace(passed, [move.device for move in done]) if plant and passed else [],
        "ahead": plant.trace(ahead) if plant and ahead else [],
    }


def _row(carrier: Whereabouts, moment: int, clock: Clock) -> dict[str, Any]:
    device, expected_at, promised_at = carrier.devices[0], carrier.expected_at, carrier.promised_at
    return {
        "command_id": carrier.command_id,
        "carrier_id": carrier.carrier_id,
        "node": carrier.route[0],
        "device": None if device == ">".join(carrier.route[:2]) else device,
        "destination": carrier.route[-1],
        "seconds_there": (moment - carrier.since) / SECOND,
        "expected": expected_at and clock(expected_at),
        "promised": promised_at and clock(promised_at),
        "seconds_late": expected_at and promised_at and (expected_at - promised_at) / SECOND,
    }


def _move(move: StoryMove, story: CommandStory, clock: Clock) -> dict[str, Any]:
    length = max(story.until - story.set_out_at, 1)
    return {
        "edge": f"{move.from_node} › {move.to_node}",
        "device": move.device,
        # Where its wait begins, its move begins and its move ends, as shares of the whole trip.
        "shares": [
            (at - story.set_out_at) / length for at in (move.ready_at, move.started_at, move.completed_at)
        ],
        "wait": (move.wait_seconds, move.usual_wait_seconds),
        "move": (None if move.outcome == UNFINISHED else move.move_seconds, move.usual_move_seconds),
        "remarks": telling.remarks(move, clock),
    }
