"""Running servers that need a person."""

from collections.abc import Iterator
from datetime import timedelta

from sqlalchemy import Connection

from fabroute.jobs.moments import show_time
from fabroute.storage.models import ModelVersion
from fabroute.storage.reads.replicas import last_answers

# A server goes on with the model before, while it loads and compiles the next.
_TIME_TO_LOAD = timedelta(minutes=2)
MODEL_FIX = "That server's log gives the cause. Restart it, or run `fabroute models rollback`."


def without_the_model(connection: Connection, active: ModelVersion) -> Iterator[str]:
    """A sentence for each server whose last answer shows that it could not load the active model."""
    since = active.activated_at or active.built_at
    for answer in last_answers(connection):
        server = f"At {show_time(answer.called_at)}, the server {answer.replica}"
        if answer.fallback_reason == "no_model" and answer.called_at > since:
            yield f"{server} had no model to answer with. {answer.detail or ''}".rstrip()
        elif answer.model_id not in (None, active.model_id) and answer.called_at > since + _TIME_TO_LOAD:
            yield f"{server} still answered with model {answer.model_id}, not with model {active.model_id}."
