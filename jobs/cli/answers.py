"""A SelectRoute answer, laid out for a person."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from google.protobuf.json_format import MessageToDict
from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from fabroute.jobs.moments import show_time
from fabroute.jobs.wording import counted
from fabroute.v1 import routing_pb2 as pb

# Of a longer route, only the ends are listed in the table.
_LISTED_NODES = 12


def answer_as_json(response: pb.SelectRouteResponse) -> dict[str, Any]:
    return MessageToDict(
        response, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )


def show_answer(response: pb.SelectRouteResponse, console: Console, most: int | None = None) -> None:
    """Print the choice and its reason, then the candidates: the chosen one first, then the others by time.

    `most` limits the length of the list.
    """
    basis = response.basis
    if response.HasField("selected"):
        over = " (over the risk tolerance)" if response.outcome == pb.OUTCOME_OVER_TOLERANCE else ""
        headline = Text(printable(f"Route: {' > '.join(response.selected.path.nodes)}{over}"), "bold green")
    elif response.fallback_reason == pb.FALLBACK_REASON_TRIAL_CONTROL:
        headline = Text("No advice (TRIAL_CONTROL): the MCS uses its own routing.", "bold")
    else:
        reason = pb.FallbackReason.Name(response.fallback_reason).removeprefix("FALLBACK_REASON_")
        headline = Text(f"Fallback ({reason}): use the MCS's own routing.", "bold yellow")
    model = f", by model {basis.model_id}" if basis.model_id else ""
    console.print(headline, soft_wrap=True)
    console.print(Text(printable(response.detail)), soft_wrap=True)
    console.print(Text(f"As of {show_time(basis.decision_time.ToMicroseconds())}{model}.", "dim"))
    if not response.candidates or response.fallback_reason == pb.FALLBACK_REASON_STALE_DATA:
        return
    ranked = sorted(
        response.candidates,
        key=lambda one: (
            one != response.selected,
            one.status != pb.CANDIDATE_STATUS_SCORED,
            one.total_seconds,
        ),
    )
    console.print()
    console.print(_table(ranked[:most], response.HasField("selected")))
    if left_out := len(ranked) - len(ranked[:most]):
        console.print(Text(f"... and {left_out} more.", "dim"))
    if most is None and response.selected.edges:
        console.print(Text("\nThe chosen route, edge by edge", "bold"))
        console.print(_edges(response.selected, _counts_moves(ranked)))
    for number, candidate in enumerate(ranked[:most], start=1):
        if candidate.HasField("explanation"):
            console.print(
                Text(f"\nRoute {number}: its longest wait, and the main factors in its queue time", "bold")
            )
            console.print(Padding(_explanation(candidate.explanation), (0, 0, 0, 2), expand=False))


def _table(candidates: Sequence[pb.CandidateScore], first_is_chosen: bool) -> Table:
    has_deadline = any(candidate.HasField("miss_probability") for candidate in candidates)
    explained = any(candidate.HasField("explanation") for candidate in candidates)
    headings = ["Total", "Queue", "Moving", "P90", *["Delay to\nothers"] * explained, "Risk"]
    headings += ["Late"] * has_deadline
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for heading in ("#", *headings):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Via", overflow="fold")
    has_one_end = len({tuple(candidate.path.nodes[-1:]) for candidate in candidates}) == 1
    for number, one in enumerate(candidates, start=1):
        via = _via(one.path.nodes[1:-1]) + ("" if has_one_end else f", to {''.join(one.path.nodes[-1:])}")
        if one.status == pb.CANDIDATE_STATUS_SCORED:
            times = [one.total_seconds, one.queue_seconds, one.transfer_seconds, one.total_p90_seconds]
            times += [one.delay_to_others_seconds] * explained
            chances = one.risks[-1], *([one.miss_probability] if has_deadline else [])
            figures = [*(f"{time:,.0f} s" for time in times), *(f"{chance:.1%}" for chance in chances)]
        else:
            figures, via = ["-"] * len(headings), f"{via}: {one.status_detail}"
        chosen = first_is_chosen and number == 1
        label = f"* {number}" if chosen else str(number)
        way = Text(printable(via)).append(printable(_by(one, _counts_moves(candidates))), "dim")
        way.append(" (the usual route)" * one.explanation.usual_route, "bold")
        table.add_row(label, *figures, way, style="bold green" if chosen else None)
    return table


def _counts_moves(candidates: Sequence[pb.CandidateScore]) -> bool:
    """An older server leaves both the devices and the counts of moves unset."""
    return any(edge.times_seen or edge.device for candidate in candidates for edge in candidate.edges)


def _by(candidate: pb.CandidateScore, counts_moves: bool) -> str:
    devices = [device for device, _ in groupby(edge.device for edge in candidate.edges if edge.device)]
    new = sum(not edge.times_seen for edge in candidate.edges) * counts_moves
    return f", by {_via(devices, ', ')}" * bool(devices) + f" ({counted(new, 'edge')} never driven)" * bool(
        new
    )


def _edges(candidate: pb.CandidateScore, counts_moves: bool) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for heading in ("Queue", "Moving", "Driven"):
        table.add_column(heading, justify="right", no_wrap=True)
    for heading in ("Device", "Edge"):
        table.add_column(heading, overflow="fold")
    for one in candidate.edges:
        driven = f"{one.times_seen:,}" if one.times_seen else "never" if counts_moves else "-"
        names = one.device or "-", f"{one.edge.from_node} > {one.edge.to_node}"
        times = f"{one.queue_seconds:,.0f} s", f"{one.transfer_seconds:,.0f} s"
        table.add_row(*times, driven, *(Text(printable(name)) for name in names))
    return table


def _via(nodes: Sequence[str], between: str = " > ") -> str:
    if len(nodes) > _LISTED_NODES:
        nodes = [*nodes[:3], f"({len(nodes) - 6} more)", *nodes[-3:]]
    return between.join(nodes) or "direct"


def _explanation(explanation: pb.Explanation) -> Text:
    edge = explanation.bottleneck_edge
    where = f"{edge.from_node}>{edge.to_node}"
    if explanation.bottleneck_device != where:
        where = f"{explanation.bottleneck_device} ({where})"
    bottleneck = f"Longest wait: {explanation.bottleneck_queue_seconds:,.0f} s at {where}"
    drivers = (f"{driver.seconds:+6.0f} s  {driver.meaning}" for driver in explanation.drivers)
    return Text("\n".join(map(printable, (bottleneck, *drivers))))


def printable(text: str) -> str:
    """Escape control characters, so that a node's name cannot control the terminal."""
    return "".join(letter if letter >= " " and not "\x7f" <= letter <= "\x9f" else "?" for letter in text)
