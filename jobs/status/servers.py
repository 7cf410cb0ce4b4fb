"""Finds running servers that need attention, from their last answers."""

from collections.abc import Iterator
from datetime import timedelta

from sqlalchemy import Connection

from fabroute.jobs.moments import show_time
from fabroute.storage.models import ModelVersion
from fabroute.storage.reads.replicas import LastAnswer, last_answers
from fabroute.storage.schema import REVISION

# A server keeps using the previous model while it loads and compiles a new one.
_TIME_TO_LOAD = timedelta(minutes=2)
_MODEL_FIX = "Its log gives the cause. Restart it, or run `fabroute models rollback`."
_RELEASE_FIX = "Restart it with this release, unless you have done so since."


def server_faults(connection: Connection, active: ModelVersion | None) -> Iterator[tuple[str, str]]:
    """What was found, and its fix."""
    for answer in last_answers(connection):
        server = f"At {show_time(answer.called_at)}, the server {answer.replica}"
        if answer.server_revision is None:
            yield (
                f"{server} ran a release before 0.3.0, which does not understand every closure.",
                _RELEASE_FIX,
            )
        elif answer.fallback_reason == "database_unavailable" and answer.server_revision < REVISION:
            yield f"{server} ran an earlier release, and could not use the database.", _RELEASE_FIX
        elif active and (lack := _lack_of_model(answer, active)):
            yield f"{server} {lack}", _MODEL_FIX


def _lack_of_model(answer: LastAnswer, active: ModelVersion) -> str | None:
    since = active.activated_at or active.built_at
    if answer.fallback_reason == "no_model" and answer.called_at > since:
        return f"had no model to answer with. {answer.detail or ''}".rstrip()
    if answer.model_id not in (None, active.model_id) and answer.called_at > since + _TIME_TO_LOAD:
        return f"still answered with model {answer.model_id}, not with model {active.model_id}."
    return None
