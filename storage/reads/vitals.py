"""What monitoring wants to know from the tables, by the database's clock."""

import json
from typing import NamedTuple

from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.reads.plant_log import FEEDS


class Vitals(NamedTuple):
    """All in seconds before now."""

    # Since each feed's newest row. A row dated in the future does not count.
    feed_lags: dict[str, float | None]
    model_age: float | None
    # Since each job last ended with each outcome.
    job_ages: list[tuple[str, str, float]]


def _age(moment: str) -> str:
    return f"(fabroute.micros(now()) - fabroute.micros({moment})) / 1e6"


_LAGS = ", ".join(
    f"'{table}', (SELECT {_age(f'max({own})')} FROM fabroute.{table} WHERE {own} <= now())"
    for table, own in FEEDS.items()
)
_VITALS = f"""
    SELECT json_build_array(
        json_build_object({_LAGS}),
        (SELECT {_age("built_at")} FROM fabroute.model WHERE active),
        ARRAY(SELECT json_build_array(job, outcome, {_age("max(finished_at)")}) FROM fabroute.job_run
              WHERE finished_at IS NOT NULL GROUP BY job, outcome)
    )
"""


def read_vitals(link: BoundedConnection) -> Vitals:
    return Vitals(*json.loads(link.value(_VITALS)))
