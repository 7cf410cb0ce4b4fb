"""What is wrong with a site's logs, in plain sentences."""

from sqlalchemy import Connection, Engine

from fabroute.jobs.moments import to_micros
from fabroute.jobs.rebuild.log_loading import newest_data
from fabroute.server.routing.records import DAY, HOUR
from fabroute.storage.ingest.audit import NEWEST_ROWS, audit, other_kinds
from fabroute.storage.job_runs import database_time
from fabroute.storage.reads import plant_log

_NOUNS = {
    "transport_command": "commands",
    "edge_traversal": "traversals",
    "telemetry_event": "telemetry events",
}
# The gravest first.
_FAULTS = {
    "stray": "Dated in the future, or far after all other rows: {}. Check the source's clock and zone.",
    "early_finish": "Completed before they started: {}. They are not used for training.",
    "no_start": "No start time: {}. They are not used for training.",
    "very_long": "Took over a day: {}. Correct those that are wrong, because they may affect training.",
    "early_start": "Started before they were queued: {}. Their wait is taken as zero.",
    "path_ends": "A path that does not run from origin to destination: {}.",
    "ended_early": "Ended before they were decided: {}. They never count as load.",
    "standing": "The same node at both ends: {}. They are not used for training.",
    "not_finite": "A value that is not a finite number: {}. They are left out.",
    "negative": "A negative value: {}.",
    "no_command": "No row in transport_command: {}. Their commands are inferred from the moves.",
    "no_queue": "No queued_at: {}. The previous edge's completion is used where there is one.",
    "aborted": "Not completed: {}. They are not used for training.",
}
_KIND_SHOWN = 40


def data_problems(engine: Engine) -> list[str]:
    """In each feed's newest rows. None of them stops fabroute from running."""
    newest = newest_data(engine)
    with plant_log.snapshot(engine) as connection:
        return problems_in(connection, newest, other_kinds(connection))


def problems_in(connection: Connection, newest: int | None, kinds: dict[str, int]) -> list[str]:
    """`data_problems`, for a caller that has `newest_data` and `other_kinds` already."""
    now = to_micros(database_time(connection))
    # A log that lies wholly in the future is a simulator's, not a fault.
    is_real = any(plant_log.newest(connection, table, now, 1) for table in plant_log.FEEDS)
    until = min((newest or now) + DAY // 2, now + HOUR if is_real else plant_log.LATEST)
    audits = {table: audit(connection, table, until) for table in plant_log.FEEDS}
    problems = []
    for fault, sentence in _FAULTS.items():
        for table, (rows, faults) in audits.items():
            if count := faults.get(fault):
                among = f"the newest {rows:,}" if rows == NEWEST_ROWS else f"{rows + faults['stray']:,}"
                problems.append(sentence.format(f"{count:,} of {among} {_NOUNS[table]}"))
    if kinds:
        listed = ", ".join(f"{kind[:_KIND_SHOWN]!r} ({count:,})" for kind, count in kinds.items())
        problems.append(f"Telemetry of other kinds is stored, and left out of the features: {listed}.")
    return problems
