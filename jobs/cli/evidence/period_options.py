"""`--from`, `--until` and `--last`, as `report` and `bottlenecks` take them."""

from datetime import tzinfo
from typing import TYPE_CHECKING, Annotated

import typer

from fabroute.jobs.cli.time_options import parse_length, parse_time
from fabroute.jobs.moments import show_time
from fabroute.storage.errors import FabrouteError

if TYPE_CHECKING:
    from fabroute.jobs.report.period import AskedPeriod

FromOption = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="The period's start, such as 2026-03-02.")
]
UntilOption = Annotated[
    str | None, typer.Option("--until", metavar="TIME", help="The period's end. Default: the end of the log.")
]
LastOption = Annotated[
    str | None,
    typer.Option(
        "--last",
        metavar="DURATION",
        help="The period's length, such as 7d, in place of --from. Default: FABROUTE_REFERENCE_DAYS.",
    ),
]


def asked_period(start: str | None, until: str | None, last: str | None, zone: tzinfo) -> "AskedPeriod":
    from fabroute.jobs.report.period import AskedPeriod

    if start is not None and last is not None:
        raise FabrouteError("Give --from or --last, not both.")
    begins = None if start is None else parse_time(start, "--from", zone)
    ends = None if until is None else parse_time(until, "--until", zone, after=begins)
    if begins is not None and ends is not None and ends <= begins:
        raise FabrouteError(
            f"--until {show_time(ends, zone)} is not after the start, {show_time(begins, zone)}. Check the "
            "dates."
        )
    return AskedPeriod(begins, ends, None if last is None else parse_length(last, "--last"))
