"""`fabroute demo`."""

import os
import shlex
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from fabroute.jobs.cli.answers import answer_as_json, show_answer
from fabroute.jobs.cli.console import JsonFlag, out, print_json, progress, say

if TYPE_CHECKING:
    from fabroute.jobs.demo import Scene, Story
    from fabroute.jobs.simulation.study.outcomes import Comparison

_CANDIDATES_SHOWN = 3
_NEXT = {
    "fabroute import FOLDER": "load your own exported logs",
    "fabroute report --simulate": "see what it would gain on them",
    "fabroute rebuild": "build a model",
    "fabroute route FROM TO": "ask for one route",
    "fabroute serve": "answer your MCS over gRPC",
}


def demo(
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the report.")] = Path(
        "fabroute-demo-report.html"
    ),
    as_json: JsonFlag = False,
) -> None:
    """See the whole story on made-up traffic, in a throwaway database. Your own database is not touched."""
    from fabroute.jobs.demo import SETTINGS, story
    from fabroute.jobs.report.page import check_writable, write_report

    check_writable(output)
    with story() as told, out.capture() if as_json else nullcontext():
        _heading("1. Learn from a plant's logs")
        with progress() as step:
            rebuilt = told.learn(step)
        _show_plant(told)
        with progress() as step:
            step("Starting the server, and asking it")
            calm, congested = told.ask()
        _show_scenes(told, calm, congested)
        with progress() as step:
            step("Comparing policies in a twin fitted to the logs")
            comparison = told.compare(rebuilt.model)
        _show_comparison(comparison)
        with progress() as step:
            step("Writing the report")
            write_report(told.engine, output, SETTINGS, comparison, title="Demo: a made-up plant")
        _show_next(output)
    if as_json:
        answers = {
            name: answer_as_json(scene.answer) for name, scene in (("calm", calm), ("congested", congested))
        }
        print_json(answers | {"comparison": comparison.as_json(), "output": output})


def _show_plant(told: "Story") -> None:
    from fabroute.jobs.demo import HOURS, LEARNED_HOURS

    commands = len(told.run.commands)
    say(f"A made-up fab of two floors and three lifts ran {commands:,} commands in {HOURS} hours.")
    say(f"Its logs are in a throwaway PostgreSQL. A model learned the first {LEARNED_HOURS} hours.")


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
        f"\nPlayed out in the plant: {advised:.0f} s by this route, {usual:.0f} s by the calm moment's.",
        "bold",
    )


def _show_comparison(comparison: "Comparison") -> None:
    from fabroute.jobs.cli.evidence.demo_pictures import waiting_bars

    design = comparison.design
    _heading(f"4. Route every carrier: {design.replications} simulated shifts of {design.hours:g} hours")
    _draw(waiting_bars(comparison))
    say("\nThe order count is the strongest rival: it shuns devices with open commands.", "dim")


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
