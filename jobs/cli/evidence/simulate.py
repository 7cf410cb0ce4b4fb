"""`fabroute simulate`."""

import math
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.table import Table

from fabroute.jobs.cli.console import JsonFlag, database, out, print_json, progress, say, warn
from fabroute.jobs.settings import load_settings
from fabroute.storage.errors import FabrouteError

if TYPE_CHECKING:
    from fabroute.jobs.simulation.study.outcomes import Comparison

_NOTABLE_FALLBACK_SHARE = 0.05


def simulate(
    load: Annotated[float, typer.Option(min=0.05, max=3, help="Demand, as a multiple of the log's.")] = 1.0,
    replications: Annotated[int, typer.Option(min=2, max=500, help="Paired runs of each policy.")] = 8,
    hours: Annotated[float, typer.Option(min=0.25, max=168, help="Hours measured in each run.")] = 8,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Another seed gives other traffic.")] = 0,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Run only this policy beside static: smoothed, order-count, paper or fabroute. Repeatable.",
        ),
    ] = None,
    as_json: JsonFlag = False,
    plant: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Use a made-up plant: small, hub, grid, floors, rail, or a file of rails.",
        ),
    ] = None,
    layout: Annotated[bool, typer.Option(help="Use the edge and device tables.")] = True,
    traversals_only: Annotated[
        bool, typer.Option("--traversals-only", help="Give fabroute no command rows and no telemetry.")
    ] = False,
    dirt: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[KIND=]SHARE",
            help="Make this share of commands dirty, or set one kind: stale, parked, aborted, ignored, "
            "missing-alarms. Repeatable.",
        ),
    ] = None,
    shelves: Annotated[
        int,
        typer.Option(min=0, max=1000, help="Let stockers fill up. A relay with no capacity holds this many."),
    ] = 0,
    priorities: Annotated[
        bool, typer.Option("--priorities", help="Let every device serve by priority.")
    ] = False,
    alternatives: Annotated[
        float, typer.Option(min=0, max=1, help="The share of orders for which a second destination will do.")
    ] = 0,
    closures: Annotated[
        float,
        typer.Option(min=0, max=12, help="Planned half-hour closures a day, of each device between relays."),
    ] = 0,
) -> None:
    """Fit a twin of the plant to the first four fifths of the logs, and compare routing policies in it.

    It neither uses nor changes the active model.
    """
    from fabroute.jobs.evaluation.backtest import split_time, whole_log
    from fabroute.jobs.simulation.engine.dirt import Dirt
    from fabroute.jobs.simulation.made_up.catalogue import plant_named
    from fabroute.jobs.simulation.study.comparison import compare_on_log, compare_on_plant
    from fabroute.jobs.simulation.study.conditions import Conditions
    from fabroute.jobs.simulation.study.lineup import POLICIES
    from fabroute.jobs.simulation.study.outcomes import Design

    if math.isnan(load + hours + alternatives + closures):
        raise FabrouteError("--load, --hours, --alternatives and --closures must be numbers.")
    if unknown := [name for name in policy or () if name not in POLICIES]:
        raise FabrouteError(f"--policy {unknown[0]!r} is unknown. Choose from {', '.join(POLICIES)}.")
    conditions = Conditions(
        layout, traversals_only, Dirt.parse(dirt or ()), shelves, priorities, alternatives, closures
    )
    design = Design(load, replications, hours, seed, tuple(policy or POLICIES), conditions)
    settings = load_settings()
    with progress() as step:
        if plant is not None:
            comparison = compare_on_plant(plant_named(plant), settings.method, settings.policy, design, step)
        else:
            step("Reading the logs")
            with database(settings) as engine:
                log, trips = whole_log(engine, settings)
            until = split_time(trips) if trips else 0
            comparison = compare_on_log(log, until, settings.method, settings.policy, design, step)
    for result in comparison.results.values():
        if result.fallback_share > _NOTABLE_FALLBACK_SHARE:
            warn(f"{result.label} fell back to the static route for {result.fallback_share:.0%} of commands.")
    if as_json:
        print_json(comparison.as_json())
    elif comparison.results:
        _show(comparison)
    else:
        say(comparison.message)


def _show(comparison: "Comparison") -> None:
    from fabroute.jobs.simulation.study.lineup import FABROUTE, STATIC
    from fabroute.jobs.simulation.study.performance import LABELS

    design, results = comparison.design, comparison.results
    say(
        f"Simulated: {design.replications} paired runs of {design.hours:g} hours at {design.load:g} times "
        f"the logged demand. {comparison.choice_share:.0%} of commands have a choice of route."
    )
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(overflow="fold")
    table.add_column("Policy", overflow="fold")
    for heading in ("Value", "Change", "95% interval"):
        table.add_column(heading, justify="right", no_wrap=True)
    changes = {name: result.against(results[STATIC]) for name, result in results.items()}
    urgent = {"urgent": "Urgent mean"} if design.conditions.priorities else {}
    labels = LABELS | urgent
    for metric, label in labels.items():
        for name, result in results.items():
            value = f"{getattr(result.metrics, metric):,.0f}{'/h' if metric == 'throughput' else ' s'}"
            percent, low, high = changes[name][metric]
            if name == STATIC:
                table.add_row(label, result.label, value)
            else:
                figures = value, f"{percent:+.1f}%", f"{low:+.1f} to {high:+.1f}"
                table.add_row("", result.label, *figures, style="bold" if name == FABROUTE else None)
        table.add_section()
    say("")
    out.print(table)
    for other, lead in (
        ("the order count", comparison.lead),
        ("itself, not told", comparison.gain_of_telling),
    ):
        if lead:
            say(f"\nfabroute against {other}", "bold")
            for metric in ("mean", "p95", "waiting", *urgent):
                say(f"  {labels[metric]:12} {lead[metric]}")
    if rivals := [result for result in results.values() if result.entrant.settings]:
        say("\nThe baselines' best settings, found on other traffic", "bold")
        for result in rivals:
            settings = ", ".join(f"{name}={value}" for name, value in result.entrant.settings.items())
            say(f"  {result.label}: {settings}")
    say("\nHow far to trust it", "bold")
    say(f"  {comparison.message}")
