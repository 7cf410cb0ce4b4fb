"""A cached kernel is never stale, and a damaged cache is only a miss."""

import os
import subprocess
import sys

import pytest

# Each step compiles in a new process.
pytestmark = pytest.mark.system

KERNEL = """
from fabroute.server.routing.compiled import compiled
from toy.between import FACTOR


@compiled
def scaled(value):
    return FACTOR * value
"""
RUN = "from toy.kernel import scaled; print(scaled(10), sum(scaled.stats.cache_hits.values()))"


@pytest.fixture
def toy(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    (package / "kernel.py").write_text(KERNEL)
    (package / "between.py").write_text("from toy import numbers\n\nFACTOR = numbers.BASE\n")
    (package / "numbers.py").write_text("BASE = 2\n")
    return package


def run(toy):
    """The kernel's result, and whether it came from the cache."""
    variables = {"PYTHONPATH": str(toy.parent), "NUMBA_CACHE_DIR": str(toy.parent / "cache")}
    printed = subprocess.check_output([sys.executable, "-c", RUN], env=os.environ | variables, text=True)
    return tuple(map(int, printed.split()))


def test_a_constant_from_another_file_is_never_stale(toy):
    assert [run(toy), run(toy)] == [(20, 0), (20, 1)]
    (toy / "numbers.py").write_text("BASE = 30\n")
    assert run(toy) == (300, 0)


def test_a_damaged_cache_is_a_miss_and_mends_itself(toy):
    run(toy)
    for suffix in ("nbi", "nbc"):
        (file,) = toy.parent.glob(f"cache/*/*.{suffix}")
        file.write_bytes(b"")
        assert run(toy) == (20, 0)
    assert run(toy) == (20, 1)
    file.unlink()
    file.mkdir()
    assert run(toy) == (20, 0)
