"""Prints each dependency's lowest allowed version, as requirements for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    floor = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
    if floor is None:
        raise SystemExit(f"{requirement} needs a lowest version, as NAME>=VERSION.")
    print(f"{floor[1]}=={floor[2]}")
