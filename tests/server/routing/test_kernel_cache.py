"""A cached kernel is never stale, and a damaged cache is only a miss."""

import os
import subprocess
import sys

import pytest

from tests.server.processes import FABROUTE

# Each step compiles in a new process.
pytestmark = pytest.mark.system

KERNEL = """
from fabroute.server.routing.compiled import compiled
from toy.between import FACTOR


@compiled
def scaled(value):
    return FACTOR * value
"""
ROUTE = """
from tests.server.routing import lift_site as site
log = site.waiting(site.later(site.BUILT), site.BUILT - 60)
assert site.way(site.calm_model(), log, site.BUILT, deadline=site.at(site.BUILT + 99), explain=True)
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


def test_after_the_compile_command_nothing_is_left_to_compile(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([*FABROUTE, "compile"], env=variables, check=True)
    compiled = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    used = subprocess.run(
        [sys.executable, "-c", ROUTE], env=variables, capture_output=True, text=True, check=True
    )

    assert compiled and used.stderr == ""
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")} == compiled
