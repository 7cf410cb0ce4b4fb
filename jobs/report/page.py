"""The report: one HTML page that needs no network."""

import os
import re
from datetime import datetime
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from zoneinfo import ZoneInfo

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from plotly.offline import get_plotlyjs
from sqlalchemy import Engine

from fabroute.jobs import wording
from fabroute.jobs.evaluation import text_tables
from fabroute.jobs.evaluation.deliveries import DEADLINE_FACTORS
from fabroute.jobs.evaluation.shadow import arrivals
from fabroute.jobs.moments import local_time, site_timezone
from fabroute.jobs.report import charts
from fabroute.jobs.report.deliveries import LATE_FACTOR
from fabroute.jobs.report.devices import LEAST_STOPPAGE_SECONDS
from fabroute.jobs.report.evidence import Evidence, gather
from fabroute.jobs.report.findings import findings_of, opening_findings
from fabroute.jobs.report.traffic_map import simulated_rerouting
from fabroute.jobs.settings import Settings
from fabroute.jobs.simulation.study.lineup import FABROUTE, ORDER_COUNT, STATIC
from fabroute.jobs.simulation.study.outcomes import Comparison
from fabroute.server.routing.training.preparation import Progress
from fabroute.storage.errors import FabrouteError

_TITLE = "Transport report"
_FALLBACKS = {
    "no_usable_candidate": "No usable candidate",
    "no_model": "No model yet",
    "stale_data": "Stale data",
    "database_unavailable": "Database unavailable",
}


def write_report(
    engine: Engine,
    output: Path,
    settings: Settings,
    comparison: Comparison | None = None,
    progress: Progress = lambda _: None,
    title: str = _TITLE,
) -> None:
    """The default report, with a comparison that has already been run."""
    evidence = gather(
        engine, settings, ZoneInfo(settings.timezone) if settings.timezone else site_timezone(), progress
    )
    evidence.comparison = comparison
    write_page(evidence, output, title)


def check_writable(output: Path) -> None:
    """Fail before the minutes of fitting, not after."""
    if output.is_dir():
        raise FabrouteError(
            f"{output} is a folder. Give --output a file name, such as {output / 'report.html'}."
        )
    if not output.parent.is_dir():
        raise FabrouteError(f"The folder {output.parent} does not exist. Create it, or change --output.")
    if not os.access(output if output.exists() else output.parent, os.W_OK):
        raise FabrouteError(f"No permission to write {output}. Change --output.")


def write_page(evidence: Evidence, output: Path, title: str = _TITLE) -> None:
    """Write the page atomically, so that a failure leaves an earlier report intact."""
    page = render(evidence, title).encode()
    if output.exists() and not output.is_file():
        output.write_bytes(page)
        return
    target = output.resolve()
    partial = target.with_name(f".fabroute-{os.getpid()}.partial")
    try:
        partial.write_bytes(page)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def render(evidence: Evidence, title: str) -> str:
    def when(moment: int | datetime, year: bool = False) -> str:
        local = local_time(moment, evidence.zone)
        return f"{local.day} {local:%b %Y, %H:%M}" if year else f"{local.day} {local:%b %H:%M}"

    environment = Environment(
        loader=PackageLoader("fabroute.jobs.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "allow_nan": False}
    environment.filters |= {
        "duration": wording.duration,
        "seconds": wording.in_seconds,
        "minutes": wording.in_minutes,
        "percent": wording.percent,
        "number": wording.number,
        "counted": wording.counted,
        "when": when,
        "prose": _prose,
    }
    environment.globals |= {
        "charts": charts,
        "tables": text_tables,
        "arrivals": arrivals,
        "FALLBACKS": _FALLBACKS,
        "FONTS": Markup(charts.FONTS),
        "FABROUTE": FABROUTE,
        "LATE_FACTOR": LATE_FACTOR,
        "LEAST_STOPPAGE_SECONDS": LEAST_STOPPAGE_SECONDS,
        "ORDER_COUNT": ORDER_COUNT,
        "STATIC": STATIC,
        "DEADLINE_FACTORS": DEADLINE_FACTORS,
    }
    return environment.get_template("page.html").render(
        vars(evidence),
        title=title,
        opening=opening_findings(evidence),
        findings=findings_of(evidence),
        version=version("fabroute"),
        plotly=Markup(get_plotlyjs()),
        map_script=Markup((files("fabroute.server.web.static") / "plant_map.js").read_text(encoding="utf-8")),
        rerouting=simulated_rerouting(evidence.comparison) or evidence.rerouting,
    )


def _prose(sentence: str) -> Markup:
    """Messages put commands in backticks. Other backticks may be part of a name, and stay."""
    return Markup(re.sub(r"`(fabroute [^`]+)`", r"<code>\1</code>", str(escape(sentence))))
