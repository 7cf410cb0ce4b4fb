"""What the tests of storage and jobs share: SQL, waiting, real processes, and settings that build quickly."""

import os
import re
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import psycopg
from alembic import command
from alembic.config import Config
from sqlalchemy import text

from fabroute import migrations
from fabroute.jobs.settings import Settings
from fabroute.server.routing.records import HOUR, Bucket
from fabroute.storage.embedded.programs import program_folder
from fabroute.storage.ingest.loading import copy_rows
from fabroute.storage.models import active_model, list_models
from fabroute.storage.reads.plant_log import LATEST, stream
from tests.conftest import connected
from tests.plants import small_run

QUICK = {"max_trees": 20, "learning_rate": 0.2, "folds": 2, "graph_block": False, "rebuild_niceness": 0}
QUICK_ENVIRONMENT = {f"FABROUTE_{name.upper()}": str(value) for name, value in QUICK.items()}
DOCS = Path(__file__).parents[1] / "docs"
FABROUTE = [sys.executable, "-m", "fabroute.jobs.cli.main"]


def quick(**changes):
    return Settings(**(QUICK | changes))


def first_hours(hours=6):
    return small_run().before(small_run().start + int(hours * HOUR))


def sql(engine, statement, **parameters):
    with engine.begin() as connection:
        result = connection.execute(text(statement), parameters)
        return [tuple(row) for row in result] if result.returns_rows else []


def count(engine, table, condition="true"):
    return sql(engine, f"SELECT count(*) FROM fabroute.{table} WHERE {condition}")[0][0]


def insert(engine, table, rows):
    with engine.begin() as connection:
        copy_rows(connection, table, rows)


def active_id(engine):
    with engine.connect() as connection:
        version = active_model(connection)
    return version and version.model_id


def model_ids(engine):
    with engine.connect() as connection:
        return [version.model_id for version in list_models(connection)]


def outcomes(engine, job):
    """Oldest first."""
    rows = sql(engine, "SELECT outcome FROM fabroute.job_run WHERE job = :job ORDER BY run_id", job=job)
    return [outcome for (outcome,) in rows]


def is_blocked(engine):
    """Whether a session of this database waits for a lock."""
    waiting = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
    return bool(sql(engine, waiting))


def eventually(condition, seconds=120):
    give_up_at = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up_at, f"It did not come true within {seconds} s"
        time.sleep(0.05)
    return result


@contextmanager
def process(*arguments, **settings):
    """A `fabroute` command, which is killed on leaving if it still runs."""
    variables = {f"FABROUTE_{name.upper()}": str(value) for name, value in settings.items()}
    environment = os.environ | QUICK_ENVIRONMENT | variables
    with subprocess.Popen([*FABROUTE, *arguments], env=environment) as started:
        try:
            yield started
        finally:
            started.kill()


def run_script(url, script):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(script)


def documented_sql(page):
    return re.findall(r"```sql\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def partitioning_sql():
    """The page's two transactions, without what it says for a subscriber."""
    return "".join(documented_sql("dbas/partitioning.md")[:2])


def run_psql(url, script):
    """As a DBA does. Returns its warnings and errors."""
    psql = [program_folder() / "psql", "-Xq", "-c", "SET client_min_messages = warning", "-f-", url]
    return subprocess.run(psql, input=script, text=True, capture_output=True, check=True).stderr


def create_released_schema(url):
    """As release 0.1.0 left a database."""
    first = (Path(migrations.__path__[0]) / "versions" / "r0001_first_schema.sql").read_text()
    version = "CREATE TABLE fabroute.alembic_version (version_num varchar(32) PRIMARY KEY)"
    stamp = "INSERT INTO fabroute.alembic_version VALUES ('0001')"
    run_script(url, f"CREATE SCHEMA fabroute; {first}; {version}; {stamp}")


def migrate_to(url, revision):
    """By the migrations alone, and no further than that revision."""
    config = Config()
    config.set_main_option("script_location", "fabroute.migrations:.")
    with connected(url) as engine, engine.begin() as config.attributes["connection"]:
        command.upgrade(config, revision)


def as_of_buckets(engine):
    with engine.connect() as connection:
        return Counter(map(Bucket._make, stream(connection, "buckets", 0, LATEST - HOUR)))
