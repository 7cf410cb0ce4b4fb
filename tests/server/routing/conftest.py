import pytest

from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from tests.server.routing.scenes import trained


@pytest.fixture
def model():
    return trained().model


@pytest.fixture
def router(model):
    return Router(model, PolicySettings())
