"""Running a job alone among replicas, and leaving a record of how it went."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from fabroute.storage.connection.database import describe_failure
from fabroute.storage.errors import FabrouteError
from fabroute.storage.job_runs import RunOutcome, begin_run, claim, finish_run

_TRY_EVERY_SECONDS = 0.2


class NothingToDo(FabrouteError):
    """The job cannot run on the data that there is."""


@dataclass
class Result:
    outcome: RunOutcome = RunOutcome.SUCCEEDED
    detail: str = ""


def result_of(error: BaseException) -> Result:
    if not isinstance(error, Exception):
        return Result(RunOutcome.INTERRUPTED)
    if isinstance(error, FabrouteError):
        return Result(RunOutcome.SKIPPED if isinstance(error, NothingToDo) else RunOutcome.FAILED, str(error))
    return Result(RunOutcome.FAILED, describe_failure(error) or f"{type(error).__name__}: {error}")


@contextmanager
def recorded(engine: Engine, job: str) -> Iterator[Result]:
    """Record a run of the job. The caller must hold the job's claim, and fills in the result."""
    run_id, result = begin_run(engine, job), Result()
    try:
        yield result
    except BaseException as error:
        failure = result_of(error)
        with suppress(SQLAlchemyError):
            finish_run(engine, run_id, failure.outcome, failure.detail)
        raise
    finish_run(engine, run_id, result.outcome, result.detail)


@contextmanager
def in_turn(engine: Engine, job: str, progress: Callable[[str], None]) -> Iterator[Result]:
    """A recorded run, which starts once any other of the same job has ended."""
    announced = False
    while True:
        with claim(engine, job) as claimed:
            if claimed:
                with recorded(engine, job) as result:
                    yield result
                return
        if not announced:
            progress(f"Waiting for another {job} to end")
            announced = True
        time.sleep(_TRY_EVERY_SECONDS)
