"""For checks that need an outside tool. Without it they skip and name it, except in CI, where they fail."""

import os
import shutil
from typing import NoReturn

import pytest


def missing(what: str) -> NoReturn:
    message = f"Needs {what}. .ci/install-tools shows how to install it."
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(message, pytrace=False)
    pytest.skip(message)


def need(*names: str) -> str:
    """The path of a program, under the first of its names that is on the PATH or in an `sbin` folder."""
    path = os.pathsep.join([*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin"])
    return next(filter(None, (shutil.which(name, path=path) for name in names)), None) or missing(names[0])
