"""Reading the node, edge and device tables on a server, which asks often and seldom finds a change."""

import json
from typing import NamedTuple

from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.reads.changes import Rows
from fabroute.storage.reads.plant_log import LAYOUT_COLUMNS

# It goes by the rows' values, so a job that writes the same route master again changes nothing.
_FINGERPRINT = ", ".join(
    f"(SELECT concat(count(*), ':', sum(hashtextextended(own::text, 0))) FROM fabroute.{table} AS own)"
    for table in LAYOUT_COLUMNS
)
_TABLES = ", ".join(
    f"(SELECT coalesce(json_agg(json_build_array({columns})), '[]') FROM fabroute.{table})"
    for table, columns in LAYOUT_COLUMNS.items()
)
_IF_CHANGED = f"""
    SELECT CASE WHEN fingerprint IS DISTINCT FROM $1 THEN json_build_array(fingerprint, {_TABLES}) END
    FROM (SELECT md5(concat_ws(' ', {_FINGERPRINT})) AS fingerprint OFFSET 0) AS present
"""


class LayoutRows(NamedTuple):
    fingerprint: str
    # In the field order of `routing.records`.
    nodes: Rows
    edges: Rows
    devices: Rows


def read_layout(link: BoundedConnection, unless: str | None) -> LayoutRows | None:
    """The three tables as of one moment, or None if they still have that fingerprint."""
    answer = link.value(_IF_CHANGED, (unless,))
    return LayoutRows._make(json.loads(answer)) if answer else None
