"""A command's history in words, for both the terminal and the operator's page."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fabroute.server.past.story import (
    ARRIVED,
    ENDED,
    UNDER_WAY,
    UNFINISHED,
    CommandStory,
    LoggedAdvice,
    StoryMove,
)
from fabroute.server.routing.records import COMPLETED, SECOND
from fabroute.storage.decisions import CANCELLED

# A trip is slower than usual only if its extra time exceeds both this share and this many seconds.
_CLEARLY_LONGER = 0.2
_WORTH_TELLING_SECONDS = 30
_NAMED = 5

Clock = Callable[[int], str | None]


class _Delay(NamedTuple):
    seconds: float
    cause: str


def spoken(seconds: float) -> str:
    whole = round(max(seconds, 0))
    if whole < 100:
        return f"{whole} s"
    if whole < 600:
        return f"{whole // 60} min {whole % 60:02d} s"
    if whole < 7200:
        return f"{whole / 60:.0f} min"
    return f"{whole / 3600:.0f} h" if whole < 172_800 else f"{whole / 86_400:.0f} days"


def verdict(story: CommandStory) -> str:
    """Say how long the command took, and what caused its largest delays."""
    if not story.moves:
        return "It was cancelled before it moved." if story.state == ENDED else "The log has no move for it."
    opening = {
        ARRIVED: "It took {}",
        UNDER_WAY: "It has been under way for {}",
        ENDED: "It was cancelled after {}",
    }.get(story.state, "Its logged moves took {}").format(spoken(story.seconds))
    delays = sorted((delay for move in story.moves for delay in _delays(move)), reverse=True)
    extra = sum(delay.seconds for delay in delays)
    if extra < max(_WORTH_TELLING_SECONDS, _CLEARLY_LONGER * (story.seconds - extra)):
        waiting = sum(move.wait_seconds + move.idle_seconds for move in story.moves if _is_over(move))
        known = any(move.usual_move_seconds is not None for move in story.moves)
        usual = (
            ", which is no longer than usual" if known else ", and the log has no similar moves to compare"
        )
        return f"{opening}{usual}. It waited {spoken(waiting)} in all."
    worst = [delay for delay in delays[:2] if delay.seconds >= delays[0].seconds / 3]
    lost = ", and ".join(f"{spoken(delay.seconds)} {delay.cause}" for delay in worst)
    return f"{opening}, {spoken(extra)} more than usual. It lost {lost}."


def outlook(story: CommandStory, clock: Clock) -> str:
    """Give the expected arrival of a carrier under way, and the promised time. Empty if there is neither."""
    told = []
    if (place := story.place) and place.expected_at and place.p90_at:
        told.append(f"It should arrive at {clock(place.expected_at)} (P90: {clock(place.p90_at)}).")
    first = next((each for each in story.advice if not each.shadow), None)
    if first and first.p90_seconds is not None:
        promised = first.at + round(first.p90_seconds * SECOND)
        late = story.until > promised or bool(place and place.late)
        kept = " and is late" if place and late else ""
        if story.state == ARRIVED:
            kept = (
                f" and was {spoken((story.until - promised) / SECOND)} late" if late else " and was on time"
            )
        told.append(f"It was promised by {clock(promised)}{kept}.")
    return " ".join(told)


def remarks(move: StoryMove, clock: Clock) -> list[str]:
    """Describe what else happened during the move."""
    told, device = [], _device(move)
    if move.outcome != COMPLETED:
        told.append(
            "This move is not finished." if move.outcome == UNFINISHED else f"Outcome: {move.outcome}."
        )
    if move.idle_seconds >= _WORTH_TELLING_SECONDS:
        told.append(
            f"It stood at {move.from_node} for {spoken(move.idle_seconds)} before it joined the queue."
        )
    if move.ahead and move.wait_seconds >= _WORTH_TELLING_SECONDS / 2:
        told.append(f"Ahead of it: {_some(move.ahead)}.")
    if move.standstill:
        told.append(
            f"{device} finished no move from {' to '.join(str(clock(at)) for at in move.standstill)}."
        )
    if move.alarm:
        first, last = map(clock, move.alarm)
        told.append(f"An alarm was reported {f'at {first}' if first == last else f'from {first} to {last}'}.")
    for closure in move.closures:
        end = closure.ends_at and clock(closure.ends_at)
        reason = f" ({closure.reason})" if closure.reason else ""
        told.append(f"Closed from {clock(closure.starts_at)} until {end or 'further notice'}{reason}.")
    return told


def advice_in_words(advice: LoggedAdvice) -> str:
    if advice.outcome == CANCELLED:
        return "The MCS cancelled the command."
    if not advice.path or advice.total_seconds is None or advice.p90_seconds is None:
        return f"fabroute gave no advice. {advice.detail or ''}".strip()
    verb = "would have advised (shadow call)" if advice.shadow else "advised"
    times = f"expected {spoken(advice.total_seconds)}, promised {spoken(advice.p90_seconds)}"
    return f"fabroute {verb} {_way(advice.path)}: {times}. {advice.detail or ''}".strip()


def timeline(story: CommandStory) -> list[tuple[int, StoryMove | LoggedAdvice]]:
    """List the advice and the moves in order of time. Advice comes before the move that it is about."""
    entries: list[tuple[int, StoryMove | LoggedAdvice]] = [(each.at, each) for each in story.advice]
    entries += [(move.ready_at, move) for move in story.moves]
    return sorted(entries, key=lambda each: each[1].started_at if isinstance(each[1], StoryMove) else each[0])


def _delays(move: StoryMove) -> list[_Delay]:
    """Return the extra seconds of each part of the move. They are negative if it was quicker than usual."""
    usual_wait, usual_move, device = move.usual_wait_seconds or 0.0, move.usual_move_seconds, _device(move)
    why = ""
    if move.closures:
        why = ", while the route was closed"
    elif move.standstill:
        silent = spoken((move.standstill[1] - move.standstill[0]) / SECOND)
        why = f", which {'was in alarm and ' * bool(move.alarm)}finished no move for {silent}"
    elif move.alarm:
        why = ", which was in alarm"
    behind = f", behind {len(move.ahead)} other carrier{'s' * (len(move.ahead) > 1)}" if move.ahead else ""
    waiting = f"waiting for {device}{why or behind}"
    delays = [_Delay(move.idle_seconds, f"at {move.from_node}, before it joined the queue")]
    if not _is_over(move):
        return [*delays, _Delay(max(move.wait_seconds - usual_wait - (usual_move or 0.0), 0.0), waiting)]
    delays.append(_Delay(move.wait_seconds - usual_wait, waiting))
    if move.outcome != COMPLETED:
        delays.append(_Delay(move.move_seconds, f"in a move by {device} that did not complete"))
    elif usual_move is not None:
        stopped_during = why if not move.standstill or move.standstill[1] > move.started_at else ""
        delays.append(_Delay(move.move_seconds - usual_move, f"in a slow move by {device}{stopped_during}"))
    return delays


def _is_over(move: StoryMove) -> bool:
    return move.outcome != UNFINISHED


def _device(move: StoryMove) -> str:
    return move.device or f"edge {move.from_node} > {move.to_node}"


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMED
    return ", ".join(names[:_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _way(nodes: Sequence[str]) -> str:
    if len(nodes) > 2 * _NAMED:
        nodes = [*nodes[:3], f"({len(nodes) - 6} more)", *nodes[-3:]]
    return " > ".join(nodes)
