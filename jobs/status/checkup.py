"""Whether a database is fit for fabroute, with the fix for each fault."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

import psycopg
from sqlalchemy import Engine
from sqlalchemy.exc import DBAPIError

from fabroute.jobs.moments import show_duration
from fabroute.jobs.rebuild.stored_models import read_model
from fabroute.jobs.settings import Settings
from fabroute.jobs.status.servers import server_faults
from fabroute.storage import schema
from fabroute.storage.connection.database import describe_failure, limit_lock_waits, make_engine
from fabroute.storage.connection.encodings import encoding_problem
from fabroute.storage.models import DamagedModel, ModelVersion, active_model
from fabroute.storage.upkeep.facts import NOT_REPLICATED, Facts, ServerFacts, facts_of

# Rows and decisions are dated by different clocks, and a short move takes some seconds.
_CLOCK_SECONDS = 2
_ROLES_FIX = "As a superuser, run the script that `fabroute db roles{}` prints, with your roles' names."
_MOST_LISTED = 6
_LOCK_SECONDS = 5


class Grade(Enum):
    OK = auto()
    WARNING = auto()
    FAULT = auto()


@dataclass(frozen=True)
class Diagnosis:
    check: str
    grade: Grade
    found: str
    fix: str | None = None


def check_database(url: str, settings: Settings) -> list[Diagnosis]:
    """It changes nothing, and goes as far as the database lets it."""
    findings, stage = [], "connection"
    try:
        with facts_of(url) as facts:
            server = facts.server()
            findings += [_version(server), _encoding(server), _recovery(server), _clock(facts.clock_ahead())]
            stage = "role"
            for finding in _schema(facts, server, settings):
                findings.append(finding)
            unusable = any(each.check == "schema" and each.grade is Grade.FAULT for each in findings)
            if not unusable and facts.can_read("model", "decision"):
                findings += _model(url, settings)
    except (psycopg.Error, DBAPIError) as error:
        found, _, fix = (describe_failure(error) or "").rpartition(". ")
        if isinstance(getattr(error, "orig", error), psycopg.errors.InsufficientPrivilege):
            fix = _ROLES_FIX.format("")
        elif not found:
            stage, found, fix = "connection", fix.rstrip("."), "Look in the database's log, and in pg_locks."
        findings.append(Diagnosis(stage, Grade.FAULT, f"{found}.", fix))
    return findings


def _version(server: ServerFacts) -> Diagnosis:
    found = f"PostgreSQL {server.version}."
    if server.major < schema.OLDEST_POSTGRESQL:
        return Diagnosis(
            "version", Grade.FAULT, found, f"Use PostgreSQL {schema.OLDEST_POSTGRESQL} or newer."
        )
    return Diagnosis("version", Grade.OK, found)


def _encoding(server: ServerFacts) -> Diagnosis:
    if server.encoding == "UTF8":
        return Diagnosis("encoding", Grade.OK, "UTF8.")
    fix = "Use a database made with CREATE DATABASE ... ENCODING 'UTF8' TEMPLATE template0."
    if problem := encoding_problem(server.encoding):
        return Diagnosis("encoding", Grade.FAULT, problem.removesuffix(fix).strip(), fix)
    found = f"{server.encoding} works, but text that it cannot hold is spelled out, as <U+642C> or <0xA4>."
    return Diagnosis("encoding", Grade.WARNING, found, fix)


def _recovery(server: ServerFacts) -> Diagnosis:
    if server.standby:
        fix = "Add the primary to FABROUTE_DATABASE_URL's hosts, or promote this server."
        return Diagnosis("recovery", Grade.FAULT, "A standby in recovery, so nothing can be written.", fix)
    if server.read_only:
        fix = "Switch default_transaction_read_only off for this role and database."
        return Diagnosis("recovery", Grade.FAULT, "A primary, but this session is read-only.", fix)
    return Diagnosis("recovery", Grade.OK, "A primary that takes writes.")


def _clock(ahead: float) -> Diagnosis:
    if abs(ahead) <= _CLOCK_SECONDS:
        return Diagnosis("clock", Grade.OK, f"Within {_CLOCK_SECONDS} s of this host's.")
    found = f"{show_duration(abs(ahead))} {'ahead of' if ahead > 0 else 'behind'} this host's."
    return Diagnosis("clock", Grade.FAULT, found, "Run NTP on both hosts, and on the MCS's.")


def _schema(facts: Facts, server: ServerFacts, settings: Settings) -> Iterator[Diagnosis]:
    try:
        revision = schema.require_usable(facts.value if server.has_schema else lambda query: None)
    except schema.SchemaMismatch as mismatch:
        found, _, fix = str(mismatch).rpartition(". ")
        yield Diagnosis("schema", Grade.FAULT, f"{found}.", fix)
        yield _role_for_upgrade(facts, server)
        return
    if missing := facts.missing_columns():
        fix = "Restore them from a backup. `fabroute db upgrade --sql` prints their definitions."
        yield Diagnosis("schema", Grade.FAULT, f"Missing: {_some(missing)}.", fix)
        return
    later = "" if revision == schema.REVISION else ", which is newer than this release but compatible with it"
    yield Diagnosis("schema", Grade.OK, f"Revision {revision}{later}.")
    yield _role(facts, server, settings)
    yield _triggers(facts)
    yield _indexes(facts)
    if hidden := facts.with_row_security():
        fix = f"Give {server.role} the attribute BYPASSRLS."
        yield Diagnosis("role", Grade.WARNING, f"Row security may hide rows of {_some(hidden)}.", fix)
    yield from _replication(facts)


def _replication(facts: Facts) -> Iterator[Diagnosis]:
    if stopped := facts.stopped_subscriptions():
        fix = (
            "The database's log says why. If it was switched off, run ALTER SUBSCRIPTION ... ENABLE. "
            "If it was paused for partitioning, give it its own slot_name again."
        )
        yield Diagnosis("replication", Grade.FAULT, f"Subscription not running: {_some(stopped)}.", fix)
    if left_out := facts.partitioned_and_unsubscribed():
        fix = (
            "Run ALTER SUBSCRIPTION ... REFRESH PUBLICATION WITH (copy_data = false), as a copy would double "
            "the rows. Then load the rows that were missed. If something else feeds the table, say so with "
            f"COMMENT ON TABLE ... IS '{NOT_REPLICATED}'."
        )
        found = f"Partitioned, and in no subscription, so new rows may not arrive: {_some(left_out)}."
        yield Diagnosis("replication", Grade.FAULT, found, fix)
    fix = "Publish the logs without their deletes, as docs/dbas/replication.md says."
    if purging := facts.publications_of_purges():
        found = f"A purge here also deletes the subscriber's history, by the publication {_some(purging)}."
        yield Diagnosis("publication", Grade.WARNING, found, fix)
    if mixed := facts.subscriptions_of_one_publication():
        found = (
            f"The subscription {_some(mixed)} takes the logs and the layout from one publication. "
            "So a purge on the publisher probably deletes the history here too."
        )
        yield Diagnosis("publication", Grade.WARNING, found, fix)


def _role_for_upgrade(facts: Facts, server: ServerFacts) -> Diagnosis:
    if facts.can_migrate():
        return Diagnosis("role", Grade.OK, f"{server.role} can run the upgrade.")
    fix = "Run `fabroute db upgrade` as the schema's owner, or as a superuser."
    return Diagnosis("role", Grade.WARNING, f"{server.role} cannot run the upgrade.", fix)


def _role(facts: Facts, server: ServerFacts, settings: Settings) -> Diagnosis:
    lacks = {work: facts.missing_rights(work) for work in ("server", "feed")}
    retention = settings.retention_days is not None
    if retention:
        lacks["server"] += facts.missing_rights("retention")
    if not any(lacks.values()):
        return Diagnosis("role", Grade.OK, f"{server.role} can feed the tables, serve and run the jobs.")
    # Treat the role as a feed or as a server, whichever it lacks fewer rights for.
    work = min(lacks, key=lambda work: len(lacks[work]))
    duty = {"server": "serve and run the jobs", "feed": "feed the tables"}[work]
    if not lacks[work]:
        return Diagnosis("role", Grade.OK, f"{server.role} can {duty}.")
    fix = _ROLES_FIX.format(" --retention" * retention)
    # A missing TRUNCATE right is only a warning, because a feed may not need it and release 0.1.0 did not
    # grant it.
    grade = Grade.WARNING if all(right.startswith("TRUNCATE") for right in lacks[work]) else Grade.FAULT
    return Diagnosis("role", grade, f"To {duty}, {server.role} lacks {_some(lacks[work])}.", fix)


def _triggers(facts: Facts) -> Diagnosis:
    if schema.is_publisher(facts.value):
        if facts.publishes():
            return Diagnosis(
                "triggers",
                Grade.OK,
                "None, which is right for a publisher. Servers cannot use this database.",
            )
        found = "Their functions were dropped, as for a publisher, but no table is published."
        fix = "Make them again. `fabroute db upgrade --sql` prints their definitions."
        return Diagnosis("triggers", Grade.FAULT, found, f"{fix} Then run `fabroute db upgrade`.")
    if faulty := facts.faulty_triggers():
        found = f"Missing or switched off on {_some(faulty)}, so servers can miss rows."
        return Diagnosis("triggers", Grade.FAULT, found, "Run `fabroute db upgrade` as the schema's owner.")
    if parents := facts.inherited_from():
        found = f"Other tables inherit from {_some(parents)}, and writes to those go unnoticed."
        return Diagnosis("triggers", Grade.FAULT, found, "Use PARTITION BY in place of INHERITS.")
    return Diagnosis("triggers", Grade.OK, "All in place.")


def _indexes(facts: Facts) -> Diagnosis:
    if invalid := facts.invalid_indexes():
        # A cancelled REINDEX CONCURRENTLY leaves a spare one, beside the index that it was to replace.
        fix = " ".join(
            f"{'DROP' if re.search(r'_cc(new|old)[0-9]*.?$', name) else 'REINDEX'} INDEX CONCURRENTLY {name};"
            for name in invalid
        )
        found = f"Not valid, because a build was cancelled or has not ended: {_some(invalid)}."
        return Diagnosis("indexes", Grade.FAULT, found, fix)
    missing = [f"{table} ({column})" for table, column in facts.unindexed()]
    if not facts.has_readings_index():
        missing.append("telemetry_event (observed_at) WHERE kind IN ('stored', 'crane_down')")
    if missing:
        fix = " ".join(f"CREATE INDEX ON fabroute.{index};" for index in missing)
        return Diagnosis("indexes", Grade.FAULT, "Some are missing, so reads scan whole tables.", fix)
    return Diagnosis("indexes", Grade.OK, "All in place.")


def _model(url: str, settings: Settings) -> list[Diagnosis]:
    engine = make_engine(url)
    limit_lock_waits(engine, _LOCK_SECONDS)
    try:
        with engine.connect() as connection:
            active = active_model(connection)
            servers = [Diagnosis("servers", Grade.FAULT, *each) for each in server_faults(connection, active)]
        if active is None:
            return [Diagnosis("model", Grade.OK, "None is built yet."), *servers]
        return [_loading(engine, active, settings), *servers]
    finally:
        engine.dispose()


def _loading(engine: Engine, active: ModelVersion, settings: Settings) -> Diagnosis:
    """It loads the model as a server would, with the compiled code."""
    from fabroute.server.routing.router import Router

    try:
        model = read_model(engine, active)
    except DamagedModel as error:
        found, _, fix = str(error).rpartition(". ")
        return Diagnosis("model", Grade.FAULT, f"{found}.", fix)
    try:
        Router(model, settings.policy).warm_up()
    except Exception as error:
        found = f"Model {active.model_id} is intact, but cannot route on this host: {error!r}."
        return Diagnosis("model", Grade.FAULT, found, "Install fabroute again, or run `fabroute rebuild`.")
    return Diagnosis("model", Grade.OK, f"Model {active.model_id} loads and routes.")


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
