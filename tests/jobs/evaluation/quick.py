"""What the evaluation's and the report's tests share: small boosters, and commands run once a module."""

import io
from contextlib import redirect_stderr, redirect_stdout

import pytest

from fabroute.jobs.cli.main import run
from tests.conftest import Finished

QUICK = {"max_trees": 12, "learning_rate": 0.3, "folds": 2}


def run_quickly(url: str, *arguments: object) -> Finished:
    out, err = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        for name, value in (QUICK | {"database_url": url}).items():
            patch.setenv(f"FABROUTE_{name.upper()}", str(value))
        code = run([str(argument) for argument in arguments])
    return Finished(code, out.getvalue(), err.getvalue())
