from collections.abc import Iterator

import pytest
from sqlalchemy import Engine

from fabroute.server.running import LocalServer, local_server
from tests.conftest import Databases, connected
from tests.server.serving import fill


@pytest.fixture(scope="session")
def plant_template(databases: Databases, migrated_template: str) -> Iterator[str]:
    with databases.copy_of(migrated_template) as url:
        with connected(url) as engine:
            fill(engine)
        yield url


@pytest.fixture
def plant_url(databases: Databases, plant_template: str) -> Iterator[str]:
    """A database with a small plant's log and an active model."""
    with databases.copy_of(plant_template) as url:
        yield url


@pytest.fixture
def plant(plant_url: str) -> Iterator[Engine]:
    with connected(plant_url) as engine:
        yield engine


@pytest.fixture
def server(plant: Engine) -> Iterator[LocalServer]:
    with local_server(plant) as server:
        yield server
