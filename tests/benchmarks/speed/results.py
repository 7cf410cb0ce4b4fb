"""The benchmark's figures, as Markdown."""

import os
import platform
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


def milliseconds(seconds: Sequence[float], percentile: float = 50) -> float:
    return float(np.percentile(seconds, percentile)) * 1000


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def hardware() -> str:
    named = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{len(os.sched_getaffinity(0))} cores of {named[1] if named else platform.machine()}, "
        f"{memory:.0f} GiB, Python {platform.python_version()}"
    )


@dataclass
class Results:
    targets: list[tuple[str, str, str, str]] = field(default_factory=list)
    stages: list[tuple[str, str, str]] = field(default_factory=list)

    def add(self, measure: str, result: str, target: str = "", met: bool | None = None) -> None:
        self.targets.append((measure, result, target, "" if met is None else "yes" if met else "**no**"))

    def markdown(self) -> str:
        parts = [table(("Measure", "Result", "Target", "Met"), self.targets)]
        if self.stages:
            parts.append(table(("Stage, mean ms a call", "fabroute", "Plain baseline"), self.stages))
        return "\n\n".join(parts)
