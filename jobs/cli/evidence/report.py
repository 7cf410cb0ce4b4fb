"""`fabroute report`."""

from datetime import UTC, tzinfo
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from fabroute.jobs.cli.console import JsonFlag, database, print_json, progress, say, warn
from fabroute.jobs.cli.evidence.evaluate import AblateFlag
from fabroute.jobs.cli.evidence.period_options import FromOption, LastOption, UntilOption, asked_period
from fabroute.jobs.memory import releasing
from fabroute.jobs.moments import zone_warning
from fabroute.jobs.settings import load_settings
from fabroute.storage.errors import FabrouteError


def report(
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the page.")] = Path(
        "fabroute-report.html"
    ),
    ablate: AblateFlag = False,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Add the closed-loop comparison. It takes a few minutes.")
    ] = False,
    timezone: Annotated[
        str | None,
        typer.Option(
            metavar="ZONE",
            help="Show times in this zone, such as Asia/Taipei. Default: FABROUTE_TIMEZONE, or UTC.",
        ),
    ] = None,
    as_json: JsonFlag = False,
    start: FromOption = None,
    until: UntilOption = None,
    last: LastOption = None,
) -> None:
    """Write deliveries, bottlenecks, the gain and the predictions as one HTML page that needs no network."""
    from fabroute.jobs.report.evidence import gather
    from fabroute.jobs.report.findings import findings_of, opening_findings
    from fabroute.jobs.report.page import check_writable, write_page
    from fabroute.jobs.report.traffic_map import simulated_rerouting

    settings = load_settings()
    zone = _zone(timezone or settings.timezone or settings.schedule_timezone)
    if misleading := zone_warning(zone):
        warn(misleading)
    check_writable(output)
    asked = None if (start, until, last) == (None, None, None) else asked_period(start, until, last, zone)
    with database(settings) as engine, progress() as step:
        evidence = gather(
            engine, settings, zone, releasing(step), ablate=ablate, simulate=simulate, asked=asked
        )
    write_page(evidence, output)
    opening, findings = opening_findings(evidence), findings_of(evidence)
    if as_json:
        print_json(
            {
                "output": output,
                "opening": opening,
                "plant": evidence.review and evidence.review.as_json(),
                "findings": findings,
                "problems": evidence.problems,
                "bottlenecks": evidence.queues.bottlenecks if evidence.queues else [],
                "evaluation": evidence.evaluation,
                "comparison": evidence.comparison and evidence.comparison.as_json(),
                "shadow": evidence.shadow and evidence.shadow.figures,
                "live": evidence.live and evidence.live.figures,
                "riskiest": evidence.riskiest,
                "choice": evidence.choice,
                "rerouting": simulated_rerouting(evidence.comparison) or evidence.rerouting,
                "trial": evidence.standing and evidence.standing.as_json(),
            }
        )
        return
    for finding in (*opening, *(each for each in findings if each not in opening)):
        say(f"{finding.question} {finding.headline}.", "bold")
        say(" ".join(finding.sentences) + "\n")
    say(f"Wrote {output}")


def _zone(name: str | None) -> tzinfo:
    try:
        return ZoneInfo(name) if name else UTC
    except (KeyError, ValueError, OSError):
        raise FabrouteError(
            f"--timezone {name!r} is not a time zone. Use a name such as Asia/Taipei."
        ) from None
