"""What the decision log shows of the servers that are answering."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, text

from fabroute.storage.decisions import ANSWERS


class LastAnswer(NamedTuple):
    replica: str
    called_at: datetime
    model_id: str | None
    fallback_reason: str | None
    detail: str | None
    # None for a release before 0.3.0.
    server_revision: str | None


# Only decision_time has an index, so the search keeps to the newest rows by that.
_LAST_ANSWERS = text(f"""
    SELECT DISTINCT ON (replica) replica, called_at, model_id, fallback_reason, detail, server_revision
    FROM (SELECT * FROM {ANSWERS} ORDER BY decision_time DESC LIMIT 2000) AS newest
    WHERE called_at BETWEEN now() - interval '5 minutes' AND now() + interval '5 minutes'
    ORDER BY replica, called_at DESC
""")


def last_answers(connection: Connection) -> list[LastAnswer]:
    """Of each server that logged a decision in the last five minutes."""
    return [LastAnswer(*row) for row in connection.execute(_LAST_ANSWERS)]
