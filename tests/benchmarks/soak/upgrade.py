"""The soak's first part: from the last release to this code, while the feed and the calls go on."""

import time

from sqlalchemy import Engine

from tests.benchmarks.soak.faults import Faults
from tests.benchmarks.speed.sites import note, run_command
from tests.released.recorded import RELEASES
from tests.sites import sql

_CALM_SECONDS = 5
_DECISIONS = """
    SELECT count(*),
        count(*) FILTER (WHERE server_revision = (SELECT version_num FROM fabroute.alembic_version)),
        count(*) FILTER (WHERE fallback_reason IN ('no_model', 'database_unavailable'))
    FROM fabroute.decision
"""


def upgrade_under_load(url: str, faults: Faults, engine: Engine) -> tuple[list[tuple[str, str]], bool]:
    """As docs/dbas/upgrading.md says. Returns rows for the table, and whether it caused no fallback."""
    time.sleep(_CALM_SECONDS)
    note("Upgrading the schema")
    cost = run_command(url, "db", "upgrade", "--keep-old-servers")
    for old in faults.replicas.copy():
        time.sleep(_CALM_SECONDS)
        note("Replacing a replica")
        faults.replace(old)
    time.sleep(_CALM_SECONDS)
    ((logged, by_new, unserved),) = sql(engine, _DECISIONS)
    return [
        (f"`db upgrade` from {RELEASES[-1]}, start-up included", f"{cost.seconds:.1f} s"),
        (
            "Decisions until every replica was replaced",
            f"{logged:,}, of which {by_new:,} by the new release; {unserved:,} had no model or database",
        ),
    ], 0 < by_new < logged and not unserved
