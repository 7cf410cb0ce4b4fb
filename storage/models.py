"""Versioned models. At most one is active. Their content is opaque here."""

import hashlib
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, Engine, delete, func, insert, select, update

from fabroute.storage.connection.locks import Lock, hold
from fabroute.storage.connection.sessions import with_idle_limit
from fabroute.storage.errors import FabrouteError
from fabroute.storage.tables import model


class DamagedModel(FabrouteError):
    """Its bytes are not those that were stored, or cannot be read by this release."""


@dataclass(frozen=True)
class ModelVersion:
    model_id: str
    built_at: datetime
    until: datetime
    format_version: int
    checksum: str
    figures: dict[str, Any]
    # Why it was activated when built, or why not.
    verdict: str
    active: bool
    activated_at: datetime | None


def list_models(connection: Connection) -> list[ModelVersion]:
    """Newest first."""
    return _versions(connection)


def active_model(connection: Connection) -> ModelVersion | None:
    return next(iter(_versions(connection, model.c.active)), None)


def model_version(connection: Connection, model_id: str) -> ModelVersion:
    for version in _versions(connection, model.c.model_id == model_id):
        return version
    raise _no_such_model(model_id)


def model_content(connection: Connection, model_id: str) -> bytes:
    """The stored bytes, checked against their checksum."""
    query = select(model.c.content, model.c.checksum).where(model.c.model_id == model_id)
    row = connection.execute(query).first()
    if row is None:
        raise _no_such_model(model_id)
    if hashlib.sha256(row.content).hexdigest() != row.checksum:
        raise DamagedModel(
            f"Model {model_id} is corrupt: its bytes do not match their checksum. "
            "Run `fabroute rebuild`, or `fabroute models rollback`."
        )
    return bytes(row.content)


def save_model(
    engine: Engine,
    content: bytes,
    *,
    format_version: int,
    until: int,
    figures: dict[str, Any] | None = None,
    verdict: str = "",
    activate: bool = True,
) -> str:
    """Store a model and, in the same transaction, activate it. Returns its id."""
    row = insert(model).values(
        content=content,
        checksum=hashlib.sha256(content).hexdigest(),
        format_version=format_version,
        until=func.fabroute.moment(until),
        figures=figures or {},
        verdict=verdict,
    )
    with with_idle_limit(engine).begin() as connection:
        model_id: str = connection.execute(row.returning(model.c.model_id)).scalar_one()
        if activate:
            _activate(connection, model_id)
    return model_id


def activate_model(engine: Engine, model_id: str) -> None:
    with with_idle_limit(engine).begin() as connection:
        _activate(connection, model_id)


def prune_models(engine: Engine, keep: int) -> list[str]:
    """Delete all but the newest `keep`, and return their ids.

    The active model stays, and so does the one that a rollback would return to: a run of rejected
    models must not push either out.
    """
    with with_idle_limit(engine).begin() as connection:
        hold(connection, Lock.ACTIVATION)
        versions = _versions(connection)
        kept = [*versions[:keep], *(v for v in versions if v.active), *rollback_targets(versions)[:1]]
        doomed = [version.model_id for version in versions if version not in kept]
        connection.execute(delete(model).where(model.c.model_id.in_(doomed)))
    return doomed


def rollback_targets(versions: list[ModelVersion]) -> list[ModelVersion]:
    """Of versions listed newest first, those older than the active one that have served."""
    position = next((index for index, version in enumerate(versions) if version.active), -1)
    return [version for version in versions[position + 1 :] if version.activated_at]


def _versions(connection: Connection, *conditions: ColumnElement[bool]) -> list[ModelVersion]:
    columns = (model.c[field.name] for field in fields(ModelVersion))
    newest_first = (func.length(model.c.model_id).desc(), model.c.model_id.desc())
    query = select(*columns).where(*conditions).order_by(*newest_first)
    return [ModelVersion(*row) for row in connection.execute(query)]


def _activate(connection: Connection, model_id: str) -> None:
    hold(connection, Lock.ACTIVATION)
    connection.execute(update(model).where(model.c.active).values(active=False))
    chosen = update(model).where(model.c.model_id == model_id)
    if not connection.execute(chosen.values(active=True, activated_at=func.clock_timestamp())).rowcount:
        raise _no_such_model(model_id)


def _no_such_model(model_id: str) -> FabrouteError:
    return FabrouteError(f"There is no model {model_id!r}. `fabroute models` lists the models.")
