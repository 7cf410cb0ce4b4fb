"""What pyproject.toml lists by hand."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_the_list_of_packages_is_the_folders():
    setuptools = PROJECT["tool"]["setuptools"]
    folders = [
        ".".join([package, *path.parent.relative_to(ROOT / top).parts])
        for package, top in setuptools["package-dir"].items()
        for path in (ROOT / top).rglob("__init__.py")
    ]
    assert sorted(setuptools["packages"]) == sorted(folders)
