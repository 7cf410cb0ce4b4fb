"""The demo's drawings. They read the same without colour, and in plain ASCII."""

from collections.abc import Sequence
from itertools import pairwise

from rich.text import Text

from fabroute.jobs.simulation.study.lineup import FABROUTE, STATIC
from fabroute.jobs.simulation.study.outcomes import Comparison

_SIDES = "ACB"
_LINK = 11
_BAR = 26
_MOST_DOTS = 12
_CHOSEN = "bold green"
_ASCII = str.maketrans("─━│┃●█", "-=|#o#")


def floor_plan(path: Sequence[str], queues: Sequence[int]) -> Text:
    """The small fab from the side, with the path in heavy lines and a dot for each carrier at a lift."""
    taken = {frozenset(edge) for edge in pairwise(path)}

    def line(here: str, there: str, light: str, heavy: str) -> tuple[str, str]:
        return (heavy, _CHOSEN) if {here, there} in taken else (light, "dim")

    def floor(number: int, tool: str) -> Text:
        nodes = [tool, *(f"STK-{number}{side}" for side in _SIDES)]
        row = Text.assemble((f"Floor {number}  ", "dim"), (f"{tool:>7}", _CHOSEN))
        # The shuttle runs from end to end, past the stocker in the middle.
        by_shuttle = {nodes[1], nodes[3]} in taken
        for here, there in pairwise(nodes):
            width = 3 if here == tool else _LINK
            light = "━" if by_shuttle and here != tool else "─"
            stroke, style = line(here, there, light, "━")
            row.append(f" {stroke * width} ", _CHOSEN if stroke == "━" else style)
            row.append(there, _CHOSEN if there in path else None)
        return row

    def shafts(labels: Sequence[Text]) -> Text:
        row = Text(" " * 23)
        for side, label in zip(_SIDES, labels, strict=True):
            cell = Text.assemble(line(f"STK-1{side}", f"STK-2{side}", "│", "┃"), " ", label)
            cell.align("left", _LINK + 8)
            row.append(cell)
        row.rstrip()
        return row

    names = shafts([Text(f"LIFT-{side}") for side in _SIDES])
    dots = shafts(
        [Text(f"{'●' * min(n, _MOST_DOTS)} {n}", "bold red") if n else Text("free", "dim") for n in queues]
    )
    return Text("\n").join([floor(2, path[-1]), names, dots, floor(1, path[0])])


def waiting_bars(comparison: Comparison) -> Text:
    results = comparison.results
    longest = max(result.metrics.waiting for result in results.values())
    rows = [Text(f"{'':23}{'Waiting, for each carrier':{_BAR + 7}}{'Delivery':>8}{'Change':>8}", "dim")]
    for name, result in results.items():
        metrics = result.metrics
        bar = f"{'█' * round(_BAR * metrics.waiting / longest)} {metrics.waiting:.0f} s"
        change = "" if name == STATIC else f"{result.against(results[STATIC])['mean'].percent:+.0f}%"
        row = f"{result.label:23}{bar:{_BAR + 7}}{metrics.mean:6.0f} s{change:>8}"
        rows.append(Text(row.rstrip(), _CHOSEN if name == FABROUTE else ""))
    return Text("\n").join(rows)


def in_ascii(picture: Text) -> Text:
    return Text(picture.plain.translate(_ASCII), spans=picture.spans)
