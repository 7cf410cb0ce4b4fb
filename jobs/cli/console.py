"""What every command shares: results on standard output, progress on standard error, and the database."""

import dataclasses
import json
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from enum import Enum
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

if TYPE_CHECKING:
    from sqlalchemy import Engine

    from fabroute.jobs.settings import Settings

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

# Markup is off, so that a plant's names show as typed. Style with `style=` or rich.text.Text.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(message: str, style: str | None = None) -> None:
    """One line of a result. It is never broken, so that it can be searched for and copied."""
    out.print(message, style=style, soft_wrap=True)


def warn(message: str) -> None:
    err.print(f"Warning: {message}", style="yellow", soft_wrap=True)


def print_json(result: object) -> None:
    """Dataclasses, named tuples, enums, times and numpy values are converted. NaN becomes null."""
    print(json.dumps(plain(result), indent=2, allow_nan=False))


def plain(value: Any) -> Any:
    """The value as JSON's own types."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Enum):
        return value.name.lower()
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows the present step: a spinner on a terminal, and timed lines elsewhere."""
    if err.is_terminal:
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn())
        with Progress(*columns, console=err, transient=True, redirect_stdout=False) as display:
            task = display.add_task("", total=None)
            yield lambda step: display.update(task, description=step)
    else:
        began = time.monotonic()
        yield lambda step: err.print(f"[{time.monotonic() - began:5.1f} s] {step}", soft_wrap=True)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Like `progress`, with the share of the work that is done: a bar on a terminal, else a percentage."""
    if not err.is_terminal:
        with progress() as show:
            yield lambda step, share: show(f"{share:4.0%} {step}")
        return
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=err, transient=True, redirect_stdout=False) as display:
        task = display.add_task("", total=1)
        yield lambda step, share: display.update(task, description=step, completed=share)


def database(settings: "Settings", *, create: bool = False) -> "AbstractContextManager[Engine]":
    """The database that the settings name, with its schema checked. See `open_database`."""
    from fabroute.storage.connection.database import open_database

    return open_database(settings.url, settings.data_dir, create=create)
