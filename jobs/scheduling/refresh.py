"""The job that runs each minute. It updates the buckets, and prunes the change notes."""

from collections.abc import Callable

from sqlalchemy import Engine

from fabroute.storage.buckets import refresh_buckets
from fabroute.storage.change_notes import prune_notes


def refresh(engine: Engine, progress: Callable[[str], None] = lambda _: None) -> int:
    """Returns how many minutes were summed."""
    progress("Summing telemetry by minute")
    minutes = refresh_buckets(engine, lambda done: progress(f"Summed {done:,} minutes so far"))
    prune_notes(engine)
    return minutes


def describe_refresh(minutes: int) -> str:
    if not minutes:
        return "The buckets were already up to date."
    return f"Brought the buckets of {minutes:,} minute{'s' * (minutes > 1)} up to date."
