"""`fabroute status`."""

import typer

from fabroute.jobs.cli.console import JsonFlag, database, print_json, say
from fabroute.jobs.cli.service.closures import show_closures
from fabroute.jobs.moments import show_duration, show_time
from fabroute.jobs.settings import load_settings
from fabroute.jobs.status.site_report import Feed, SiteStatus, site_status
from fabroute.storage.connection.database import describe_failure, limit_lock_waits
from fabroute.storage.errors import FabrouteError

_LOCK_SECONDS = 5
_MOST_CLOSURES = 10


def status(as_json: JsonFlag = False) -> None:
    """Show the model, closures, feeds, jobs and data problems. Exits with 1 if something needs attention."""
    settings = load_settings()
    try:
        with database(settings) as engine:
            limit_lock_waits(engine, _LOCK_SECONDS)
            found = site_status(engine, settings)
    except Exception as error:
        message = str(error) if isinstance(error, FabrouteError) else describe_failure(error)
        if message and as_json:
            print_json(SiteStatus(needs_attention=[message]))
        raise
    print_json(found) if as_json else _show(found)
    if not found.ok:
        raise typer.Exit(1)


def _show(found: SiteStatus) -> None:
    say(f"Schema: revision {found.schema_revision}")
    if model := found.model:
        built, until = show_time(model.built_at), show_time(model.until)
        say(f"Model: {model.model_id}, built {built} from data until {until}")
        say(f"  {model.verdict}")
    else:
        say("Model: none")
    if found.choice:
        say(f"Choice: {found.choice['sentence']}")
    if promises := found.promises:
        say(f"Promises: {promises.summary}")
        if promises.drifted:
            say(f"  {promises.drift_note}", "yellow")
    if found.trial:
        say(found.trial["headline"])
    say("Closures" + ("" if found.closures else ": none"), "bold")
    show_closures(found.closures[:_MOST_CLOSURES], "  ")
    if len(found.closures) > _MOST_CLOSURES:
        say(f"  `fabroute closures` lists all {len(found.closures):,}.")
    say("Feeds" if found.live else "Feeds (no rows in the last week, so their age is not checked)", "bold")
    for table, feed in found.feeds.items():
        say(f"  {table:<18} {_freshness(feed)}", "red" if feed.stale else None)
    say("Jobs", "bold")
    for job, run in found.jobs.items():
        detail = "" if job == "rebuild" and model and model.verdict in run.detail else f". {run.detail}"
        say(f"  {job:<11} {run.outcome}, started {show_time(run.started_at)} on {run.runner}{detail}")
    say(f"  Next rebuild: {show_time(found.next_rebuild) if found.next_rebuild else 'none is scheduled'}")
    say(f"  Minutes of telemetry waiting for the refresh: {found.pending_minutes:,}")
    say("Data problems" + ("" if found.data_problems else ": none"), "bold")
    for problem in found.data_problems:
        say(f"  {problem}")
    say("Nothing needs attention." if found.ok else "Needs attention", "green" if found.ok else "bold red")
    for matter in found.needs_attention:
        say(f"  {matter}", "red")


def _freshness(feed: Feed) -> str:
    if feed.newest is None:
        return "no rows"
    limit = feed.stale_after_seconds
    allowed = "" if limit is None else f"; stale after {show_duration(limit)} of silence"
    return f"newest {show_time(feed.newest)}, {show_duration(feed.lag_seconds or 0)} ago{allowed}"
