"""A what-if's answer, as text for a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Table

from fabroute.jobs.cli.console import out, say
from fabroute.jobs.moments import local_time, show_duration
from fabroute.jobs.whatif.closure import DELAYED_SECONDS, MOST_TRIPS, ClosureEffect
from fabroute.jobs.whatif.enquiry import WhatIf
from fabroute.jobs.whatif.estimates import Difference, Effect
from fabroute.jobs.whatif.runs import USUAL
from fabroute.jobs.whatif.scenario import PlannedStop
from fabroute.jobs.wording import NOT_DEFINED, counted, percent
from fabroute.server.routing.records import SECOND

_LABELS = {"mean_seconds": "Mean delivery", "p95_seconds": "P95 delivery", "waiting_seconds": "Waiting"}
_WINDOWS_SHOWN = 3


def show_whatif(answer: WhatIf) -> None:
    show_warnings(answer.warnings)
    stop = answer.scenario.stop
    if answer.windows:
        _show_windows(answer)
    say(answer.question, "bold")
    routes = "the usual routes" if answer.policy == USUAL else "fabroute's routes"
    measured = (
        "the orders placed during the closure" if stop else f"{answer.hours:,.0f} hours of the logged orders"
    )
    say(f"Simulated under {routes}, in {answer.runs} pairs of runs. The figures cover {measured}.\n")
    if answer.imitates_mcs:
        say(
            "The log shows that your MCS avoids busy devices. The twin imitates it, but only with "
            "routes that the log shows.\n"
        )
    show_effect(answer.effect)
    if answer.policy == USUAL and (answer.scenario.edges or answer.scenario.removed):
        say(f"\n{percent(answer.rerouted_share, 1)} of the orders take another route.")
    if answer.queues:
        say("\nWhere the queues move", "bold")
        show_table(
            ("Device", "Wait before", "Wait after", "Moves per 100 deliveries", "Effect on mean"),
            (
                (
                    each.device,
                    *(
                        NOT_DEFINED if wait is None else f"{wait:,.0f} s"
                        for wait in (each.wait_before, each.wait_after)
                    ),
                    " to ".join(
                        dict.fromkeys(f"{moves:.1f}" for moves in (each.moves_before, each.moves_after))
                    ),
                    f"{each.seconds_a_delivery:+,.1f} s",
                )
                for each in answer.queues
            ),
        )
    if stop and answer.closure:
        _show_closure(stop, answer.closure, answer.policy == USUAL and not answer.imitates_mcs)
    _show_impossible(answer)
    if not stop:
        _show_limits(answer)
    say(f"\n{answer.resemblance.sentence}", "dim")


def show_warnings(warnings: Iterable[str]) -> None:
    """Warnings are printed with the result, so that any copy of the figures includes them."""
    for warning in warnings:
        say(f"Warning: {warning}\n", "yellow")


def show_effect(effect: Effect) -> None:
    rows = []
    for (name, label), before, after in zip(_LABELS.items(), effect.unchanged, effect.changed, strict=True):
        change = effect.change[name]
        share = f"{change.estimate / before:+.1%}" if before else NOT_DEFINED
        rows.append(
            (
                label,
                f"{before:,.0f} s",
                f"{after:,.0f} s",
                f"{change.estimate:+,.1f} s",
                share,
                interval(change),
            )
        )
    show_table(("", "Unchanged", "Changed", "Change", "", "95% interval"), rows)


def interval(change: Difference) -> str:
    return f"{change.low:+,.1f} to {change.high:+,.1f} s"


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]], names: int = 1) -> None:
    """The first `names` columns hold text, and the rest hold figures."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="left" if place < names else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    out.print(table)


def _show_windows(answer: WhatIf) -> None:
    ranked = sorted(answer.windows, key=lambda cost: cost.delay_seconds)
    say("The best starting times, and the worst", "bold")
    show_table(
        ("Start", "Orders that meet the closure", "Added waiting in all"),
        (
            (f"{local_time(cost.start):%H:%M}", f"{cost.orders:,.0f}", f"{cost.delay_seconds / 60:,.1f} min")
            for cost in (*ranked[:_WINDOWS_SHOWN], ranked[-1])
        ),
    )
    say(
        "These count only the queue at the closed device, on the usual routes. The best is simulated below.\n"
    )


def _show_closure(stop: PlannedStop, closure: ClosureEffect, fixed_routes: bool) -> None:
    say("\nThe closure", "bold")
    if fixed_routes and not stop.detour:
        say("Carriers keep their usual routes and wait. --detour or --policy fabroute sends them round.")
    say(
        f"About {closure.delayed_deliveries:,.0f} deliveries take at least {DELAYED_SECONDS // 60} minutes "
        f"longer. All delays add up to {show_duration(closure.total_delay_seconds)}."
    )
    clears, late = closure.clears_after_seconds, closure.clears_after_p90_seconds
    if closure.longest_queue < 0.5:
        say("No queue builds up at the closed device.")
    elif clears is None:
        say(
            f"The queue reaches {closure.longest_queue:,.0f} carriers, and does not clear within the "
            "simulated time."
        )
    else:
        bound = "" if late is None else f" In nine runs of ten it is clear within {show_duration(late)}."
        say(
            f"The queue reaches {counted(round(closure.longest_queue), 'carrier')}. It clears "
            f"{show_duration(clears)} after reopening, at about "
            f"{local_time(stop.end + int(clears * SECOND)):%H:%M on %Y-%m-%d}.{bound}"
        )
    if closure.delayed_trips:
        say("\nThe trips that suffer most", "bold")
        show_table(
            ("From", "To", "Deliveries delayed", "Delay of each"),
            (
                (*trip[:2], f"{trip.deliveries:.1f}", f"{trip.delay_seconds:,.0f} s")
                for trip in closure.delayed_trips
            ),
            names=2,
        )


def _show_impossible(answer: WhatIf) -> None:
    trips, stop = answer.impossible, answer.scenario.stop
    if trips:
        when = "until the closure ends" if stop else "after the change"
        say(f"\n{counted(len(trips), 'trip has', 'trips have')} no route {when}", "bold")
        show_table(
            ("From", "To", "Orders in the log"),
            ((*trip[:2], f"{trip.orders:,}") for trip in trips[:MOST_TRIPS]),
            2,
        )
        if len(trips) > MOST_TRIPS:
            say("--json lists them all.")
        if not answer.resemblance.twin.plant.route_master:
            say("Only the logged edges are known. Import the route master if the plant has other ways.")
    elif stop:
        say("\nEvery logged trip has a way round the closure.")


def _show_limits(answer: WhatIf) -> None:
    if not answer.limits:
        return
    say("\nHow much demand the plant holds", "bold")
    before, after = answer.limits
    for label, limit in (
        (("Unchanged: ", before), ("Changed: ", after)) if before != after else (("", after),)
    ):
        if answer.policy == USUAL and not answer.imitates_mcs:
            say(
                f"{label}At {limit.load:.2f} times the log's demand, the queue at {limit.device} grows "
                "without end."
            )
        else:
            say(
                f"{label}No routing can carry more than {limit.load:.2f} times the log's demand. "
                f"{limit.device} limits it most."
            )
    say("Deliveries become slow well before that.")
