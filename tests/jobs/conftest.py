import pytest

from fabroute.jobs.rebuild.building import rebuild
from tests.conftest import connected
from tests.plants import write_run
from tests.sites import QUICK_ENVIRONMENT, first_hours, quick


@pytest.fixture(scope="session")
def built_template(databases, migrated_template):
    with databases.copy_of(migrated_template) as url:
        with connected(url) as engine:
            write_run(engine, first_hours())
            rebuild(engine, quick())
        yield url


@pytest.fixture
def site_url(databases, built_template):
    """A database with `first_hours` of a small plant, and model 1 built on them."""
    with databases.copy_of(built_template) as url:
        yield url


@pytest.fixture
def site(site_url):
    with connected(site_url) as engine:
        yield engine


@pytest.fixture
def site_cli(cli, site_url, monkeypatch):
    for name, value in (QUICK_ENVIRONMENT | {"FABROUTE_DATABASE_URL": site_url}).items():
        monkeypatch.setenv(name, value)
    return cli
