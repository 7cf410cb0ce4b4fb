"""`fabroute bottlenecks`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from fabroute.jobs.cli.console import JsonFlag, database, print_json, progress_bar, say, warn
from fabroute.jobs.cli.evidence.period_options import FromOption, LastOption, UntilOption, asked_period
from fabroute.jobs.cli.evidence.whatif import HoursOption, SeedOption
from fabroute.jobs.moments import show_time, site_timezone
from fabroute.jobs.settings import load_settings
from fabroute.jobs.wording import NOT_DEFINED, counted, did_you_mean, percent
from fabroute.storage.errors import FabrouteError

if TYPE_CHECKING:
    from fabroute.jobs.report.devices import DeviceLoad
    from fabroute.jobs.report.review import PlantReview
    from fabroute.jobs.whatif.enquiry import ExtraUnit

_RANKED, _MOST_RANKED = 5, 20


def bottlenecks(
    start: FromOption = None,
    until: UntilOption = None,
    last: LastOption = None,
    kind: Annotated[
        list[str] | None, typer.Option(help="Only devices of this kind, such as LIFT. Repeatable.")
    ] = None,
    top: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help=f"Only the N worst devices. Default: all, or {_RANKED} with --rank."
        ),
    ] = None,
    rank: Annotated[
        bool, typer.Option("--rank", help="Simulate one more unit on each, and order them by the gain.")
    ] = False,
    hours: HoursOption = None,
    seed: SeedOption = 0,
    as_json: JsonFlag = False,
) -> None:
    """List every device with its utilisation, the waiting that it caused, its outages and its trend."""
    from fabroute.jobs.rebuild.log_loading import bounded_start, load_log
    from fabroute.jobs.report.period import read_asked_period
    from fabroute.jobs.report.review import review_of
    from fabroute.server.routing.records import DAY

    if rank and (top or 0) > _MOST_RANKED:
        raise FabrouteError(f"--rank tries at most {_MOST_RANKED} devices. Lower --top.")
    settings, zone = load_settings(), site_timezone()
    asked = asked_period(start, until, last, zone)
    ranked, warnings = None, []
    with progress_bar() as report:
        report("Reading the logs", 0.0)
        with database(settings) as engine:
            _, history, span = read_asked_period(engine, settings, asked)
            review = review_of(history, span, settings.method, zone)
            # The twin is fitted to records, so it sees only as much as the settings let into memory.
            end = review.span.end
            period = settings.model_copy(update={"reference_days": review.span.length / DAY})
            log = load_log(engine, bounded_start(engine, end, period), end) if rank else None
        devices = _of_kinds(review.devices, kind or ())[: top or (_RANKED if rank else None)]
        if log is not None:
            from fabroute.jobs.whatif.enquiry import Effort, Enquiry

            enquiry = Enquiry.fitted(log, review.span.end, settings.method, report, since=review.span.start)
            names = [
                each.device for each in devices if each.moves and each.device in enquiry.twin.plant.resources
            ]
            ranked, warnings = (
                enquiry.rank(names, Effort(hours=hours, seed=seed)),
                enquiry.resemblance.doubts(names),
            )
    if as_json:
        for warning in warnings:
            warn(warning)
        shown = {each.device for each in devices}
        stoppages = [each for each in review.stoppages if each.device in shown]
        units = [
            {"device": name, "servers": count, **effect._asdict()} for name, count, effect in ranked or ()
        ]
        print_json(
            review.period_json()
            | {"devices": devices, "stoppages": stoppages, "warnings": warnings, "ranked": units}
        )
        return
    _show_devices(review, devices)
    if ranked:
        _show_ranked(ranked, warnings)


def _of_kinds(devices: Sequence["DeviceLoad"], kinds: Sequence[str]) -> list["DeviceLoad"]:
    known = {each.kind.casefold(): each.kind for each in devices}
    for kind in kinds:
        if kind.casefold() not in known:
            raise FabrouteError(
                f"No device is of the kind {kind!r}.{did_you_mean(kind, known.values())} The kinds are "
                f"{', '.join(sorted(known.values())[:30])}. The device table's `kind` column sets them."
            )
    wanted = set(map(str.casefold, kinds or known))
    return [each for each in devices if each.kind.casefold() in wanted]


def _show_devices(review: "PlantReview", devices: Sequence["DeviceLoad"]) -> None:
    from fabroute.jobs.cli.evidence.whatif_text import show_table

    say(f"From {show_time(review.span.start)} to {show_time(review.span.end)}", "bold")
    say(
        f"{len(devices):,} of {counted(len(review.devices), 'device')}. Those with the most waiting come "
        "first.\n"
    )
    show_table(
        ("Device", "Kind", "Units", "Moves", "Busy", "Waiting", "Share", "Mean wait", "Trend", "Outages"),
        (
            (
                each.device,
                each.kind,
                f"{each.servers:,}",
                f"{each.moves:,}",
                percent(each.utilisation),
                f"{each.waiting_seconds / 60:,.0f} min",
                percent(each.share_of_waiting, 1),
                NOT_DEFINED if each.mean_wait_seconds is None else f"{each.mean_wait_seconds:,.0f} s",
                NOT_DEFINED if each.trend_seconds is None else f"{round(each.trend_seconds):+,} s",
                f"{each.outages}, {each.outage_seconds / 60:,.0f} min" if each.outages else "0",
            )
            for each in devices
        ),
        names=2,
    )
    say(f"\nBusy is the share of the units' time spent on logged moves. {review.trend_meaning}", "dim")


def _show_ranked(ranked: Sequence["ExtraUnit"], warnings: Sequence[str]) -> None:
    from fabroute.jobs.cli.evidence.whatif_text import interval, show_table, show_warnings

    say("\nWhat one more unit would gain", "bold")
    show_warnings(warnings)
    say("Simulated with this period's orders, under the usual routes. The changes are over all deliveries.\n")
    rows = []
    for device, servers, effect in ranked:
        mean, p95 = effect.change["mean_seconds"], effect.change["p95_seconds"]
        share = f"{mean.estimate / effect.unchanged.mean_seconds:+.1%}"
        figures = f"{mean.estimate:+,.1f} s", share, interval(mean), f"{p95.estimate:+,.1f} s"
        rows.append((device, f"{servers - 1} to {servers}", *figures))
    show_table(("Device", "Units", "Mean delivery", "", "95% interval", "P95 delivery"), rows)
