"""Stored models, read back and checked before they are used or activated."""

from typing import TYPE_CHECKING

from sqlalchemy import Engine

from fabroute.server.routing.format_version import FORMAT_VERSION
from fabroute.storage.errors import FabrouteError
from fabroute.storage.models import (
    DamagedModel,
    ModelVersion,
    activate_model,
    list_models,
    model_content,
    model_version,
    rollback_targets,
)

if TYPE_CHECKING:
    from fabroute.server.routing.model import Model


def checked_content(engine: Engine, version: ModelVersion) -> bytes:
    """Return the model's bytes. Raise DamagedModel if they are corrupt or in a newer format."""
    if version.format_version > FORMAT_VERSION:
        raise DamagedModel(
            f"Model {version.model_id} is in format {version.format_version}, and this fabroute reads up to "
            f"format {FORMAT_VERSION}. Upgrade fabroute, or run `fabroute rebuild`."
        )
    with engine.connect() as connection:
        return model_content(connection, version.model_id)


def read_model(engine: Engine, version: ModelVersion) -> "Model":
    """Load a stored model. Raise DamagedModel if it cannot be loaded."""
    from fabroute.server.routing.model import Model, UnreadableModel

    content = checked_content(engine, version)
    try:
        return Model.from_bytes(content)
    except UnreadableModel as error:
        raise DamagedModel(f"Model {version.model_id} cannot be loaded. {error}") from error


def activate(engine: Engine, model_id: str) -> None:
    with engine.connect() as connection:
        version = model_version(connection, model_id)
    read_model(engine, version)
    activate_model(engine, model_id)


def roll_back(engine: Engine) -> str:
    """Activate the newest undamaged model that served before the active one, and return its id."""
    with engine.connect() as connection:
        targets = rollback_targets(list_models(connection))
    for version in targets:
        try:
            activate(engine, version.model_id)
        except DamagedModel:
            continue
        return version.model_id
    raise FabrouteError(
        "There is no earlier usable model to roll back to. `fabroute models` lists the models, "
        "and `fabroute models activate ID` picks one."
    )
