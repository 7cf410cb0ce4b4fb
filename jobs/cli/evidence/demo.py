"""`fabroute demo`."""

import math
import os
import shlex
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from fabroute.jobs.cli.answers import answer_as_json, show_answer
from fabroute.jobs.cli.console import JsonFlag, err, out, print_json, progress, say
from fabroute.storage.errors import FabrouteError

if TYPE_CHECKING:
    from fabroute.jobs.demo import Scene, Story
    from fabroute.jobs.simulation.study.outcomes import Comparison
    from fabroute.jobs.whatif.enquiry import WhatIf

_CANDIDATES_SHOWN = 3
_NEXT = {
    "fabroute demo --live": "watch it route, in a browser",
    "fabroute import FOLDER": "load your own exported logs",
    "fabroute report --simulate": "see what it would gain on them",
    "fabroute bottlenecks": "see where capacity is short",
    "fabroute rebuild": "build a model",
    "fabroute route FROM TO": "ask for one route",
    "fabroute serve": "answer your MCS over gRPC",
}


def demo(
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the report.")] = Path(
        "fabroute-demo-report.html"
    ),
    as_json: JsonFlag = False,
    live: Annotated[
        bool, typer.Option("--live", help="Show the operator's page on moving made-up traffic, until Ctrl-C.")
    ] = False,
    seconds: Annotated[float | None, typer.Option(min=0, help="With --live: stop after this long.")] = None,
    web_listen: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT", help="With --live: where to serve the page. Port 0 is any free one."
        ),
    ] = "127.0.0.1:0",
) -> None:
    """Show what fabroute does, on made-up traffic in a temporary database.

    Your own database is not touched.
    """
    from fabroute.jobs.demo import SETTINGS, story
    from fabroute.jobs.report.page import check_writable, write_report

    if live:
        _live(seconds, web_listen, as_json)
        return
    check_writable(output)
    with story() as told, out.capture() if as_json else nullcontext():
        _heading("1. Learn from a plant's logs")
        with _stage("Loading the logs and building a model"):
            rebuilt = told.learn(lambda _: None)
        _show_plant(told)
        with _stage("Starting the server, and asking it"):
            calm, congested = told.ask()
        _show_scenes(told, calm, congested)
        with _stage("Comparing policies in a twin fitted to the logs"):
            comparison = told.compare(rebuilt.model)
        _show_comparison(comparison)
        with _stage("Running the twin with and without one more lift car"):
            what_if = told.what_if()
        _show_what_if(what_if)
        with _stage("Writing the report"):
            write_report(told.engine, output, SETTINGS, comparison, title="Demo: a made-up plant")
        _show_next(output)
    if as_json:
        answers = {
            name: answer_as_json(scene.answer) for name, scene in (("calm", calm), ("congested", congested))
        }
        print_json(
            answers | {"comparison": comparison.as_json(), "whatif": what_if.as_json(), "output": output}
        )


def _live(seconds: float | None, web_listen: str, as_json: bool) -> None:
    from fabroute.jobs.live_demo import SPEED, run_live_demo

    if seconds is not None and math.isnan(seconds):
        raise FabrouteError("--seconds must be a number.")
    with ExitStack() as preparing:
        step = preparing.enter_context(progress())

        def ready(url: str) -> None:
            preparing.close()
            if as_json:
                print_json({"url": url})
            else:
                say(f"Open {url}", "bold")
                say(f"Made-up traffic runs at {SPEED} times real speed. Ctrl-C ends it.")
                say("Now and then a lift stops, and a shuttle is closed.")
            sys.stdout.flush()

        run_live_demo(ready, step, seconds=seconds, web_listen=web_listen)


@contextmanager
def _stage(text: str) -> Iterator[None]:
    """A spinner while it lasts, and then how long it took."""
    began = time.monotonic()
    with err.status(text) if err.is_terminal else nullcontext():
        yield
    err.print(f"[{time.monotonic() - began:5.1f} s] {text}", style="dim", soft_wrap=True)


def _show_plant(told: "Story") -> None:
    from fabroute.jobs.demo import HOURS, LEARNED_HOURS

    commands = len(told.run.commands)
    say(f"A made-up fab of two floors and three lifts ran {commands:,} commands in {HOURS} hours.")
    say("Its lifts break down several times a day.")
    say(f"Its logs and route master are in a throwaway PostgreSQL. A model learned {LEARNED_HOURS} hours.")


def _show_scenes(told: "Story", calm: "Scene", congested: "Scene") -> None:
    from fabroute.jobs.cli.evidence.demo_pictures import floor_plan
    from fabroute.jobs.demo import DESTINATION, LIFTS, ORIGIN

    headings = (
        f"2. Ask over gRPC: {ORIGIN} to {DESTINATION}, at a calm moment",
        f"3. Ask again, with {congested.queues[0]} carriers at {LIFTS[0]}",
    )
    for heading, scene in zip(headings, (calm, congested), strict=True):
        _heading(heading)
        _draw(floor_plan(scene.answer.selected.path.nodes, scene.queues))
        say("")
        show_answer(scene.answer, out, _CANDIDATES_SHOWN)
        if scene is calm:
            say("P90: nine in ten arrive within it. Risk: the chance of a severe queue.", "dim")
    advised, usual = (
        told.played_out(congested.at, scene.answer.selected.path.nodes) for scene in (congested, calm)
    )
    say(
        f"\nIn the simulated plant: {advised:.0f} s by this route, {usual:.0f} s by the route from step 2.",
        "bold",
    )


def _show_comparison(comparison: "Comparison") -> None:
    from fabroute.jobs.cli.evidence.demo_pictures import waiting_bars

    design = comparison.design
    _heading(f"4. Route every carrier: {design.replications} simulated shifts of {design.hours:g} hours")
    _draw(waiting_bars(comparison))
    if lead := comparison.lead:
        say(f"\nWaiting under fabroute, against the order count: {lead['waiting']}", "bold")
    say("The order count is a tuned baseline that avoids devices with many open commands.", "dim")


def _show_what_if(answer: "WhatIf") -> None:
    from fabroute.jobs.cli.evidence.whatif_text import show_effect, show_warnings

    ((device, count),) = answer.scenario.servers
    _heading(f"5. Try a change to the plant: fabroute whatif --servers {device}={count}")
    show_warnings(answer.warnings)
    say(f"{answer.question}\n", "bold")
    show_effect(answer.effect)


def _show_next(output: Path) -> None:
    _heading("Next")
    say(f"Open {output} for the full report. Then:")
    steps, activate = dict(_NEXT), Path(sys.prefix, "bin", "activate")
    if not shutil.which("fabroute") and activate.exists():
        steps = {f". {shlex.quote(os.path.relpath(activate))}": "put fabroute on your PATH"} | steps
    for command, purpose in steps.items():
        out.print(Text.assemble((f"  {command:26}  ", "cyan"), purpose), soft_wrap=True)


def _heading(text: str) -> None:
    say(f"\n{text}\n", "bold cyan")


def _draw(picture: Text) -> None:
    from fabroute.jobs.cli.evidence.demo_pictures import in_ascii

    out.print(in_ascii(picture) if out.options.ascii_only else picture, soft_wrap=True)
