"""`fabroute trial`."""

import math
import re
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.table import Table

from fabroute.jobs.cli.console import JsonFlag, database, out, print_json, progress, say, warn
from fabroute.jobs.cli.time_options import parse_time
from fabroute.jobs.moments import show_duration, show_time
from fabroute.jobs.settings import load_settings
from fabroute.storage.errors import FabrouteError

if TYPE_CHECKING:
    from fabroute.jobs.trial.standing import TrialStanding

app = typer.Typer(
    no_args_is_help=True, help="Measure the gain on the real plant, in alternating blocks of time."
)

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_Washout = Annotated[
    str | None,
    typer.Option(metavar="LENGTH", help="Not measured at the start of each block. Default: a quarter of it."),
]


@app.command()
def start(
    block: Annotated[
        str, typer.Option(metavar="LENGTH", help="How long an arm lasts, such as 90min.")
    ] = "2h",
    washout: _Washout = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Its first decision time. Default: now.")
    ] = None,
    days: Annotated[float | None, typer.Option(help="End after this long. Default: when stopped.")] = None,
    margin: Annotated[
        float, typer.Option(help="A change in the mean below this percentage counts as none.")
    ] = 2,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**53, help="Fixes the order of the arms. Default: random.")
    ] = None,
    as_json: JsonFlag = False,
    control_arm: Annotated[
        str,
        typer.Option(
            "--control",
            metavar="mcs|usual",
            help="Who routes in the control arm. mcs: the MCS itself, with no advice. usual: fabroute, "
            "which gives the site's usual routes. Choose usual if the MCS has no router of its own.",
        ),
    ] = "mcs",
) -> None:
    """Begin to alternate between fabroute's routing and the site's own. Running servers follow at once."""
    from fabroute.jobs.trial import control
    from fabroute.jobs.trial.standing import CONTROLS, describe

    lengths, moment = _lengths(block, washout), None if at is None else parse_time(at, "--at")
    settings = load_settings()
    with database(settings) as engine:
        trial = control.start(
            engine, *lengths, at=moment, days=days, seed=seed, margin=margin, control=control_arm
        )
        for warning in control.start_warnings(engine, trial):
            warn(warning)
    if as_json:
        print_json(describe(trial))
        return
    until = "until `fabroute trial stop`" if trial.ends_at is None else f"to {show_time(trial.ends_at)}"
    say(
        f"Trial {trial.trial_id} runs from {show_time(trial.starts_at)} {until}, in blocks of "
        f"{show_duration(trial.block_seconds)}, each with a washout of "
        f"{show_duration(trial.washout_seconds)}. Its seed is {trial.seed}."
    )
    say(CONTROLS[control_arm])
    say("Look at `fabroute trial status` as often as you like.")


@app.command()
def status(
    trial_id: Annotated[int | None, typer.Argument(metavar="[ID]", help="Default: the newest.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the measured change, and how much longer the trial needs. If it is clearly harmful, end it."""
    from fabroute.jobs.trial.control import end_if_harmful, keep_result
    from fabroute.jobs.trial.standing import RUNNING, read_standing
    from fabroute.storage.trials import may_change_trials

    with database(load_settings()) as engine:
        standing = read_standing(engine, trial_id)
        with engine.connect() as connection:
            may_end = may_change_trials(connection)
        if standing and may_end:
            standing = end_if_harmful(engine, standing) or standing
            keep_result(engine, standing)
    if standing is None:
        none = "There has been no trial. See `fabroute trial plan`, then `fabroute trial start`."
        print_json({"trial_id": None, "state": "none", "headline": none}) if as_json else say(none)
        return
    if not may_end and standing.state == RUNNING and standing.findings.harms:
        warn("The guard should end this trial, but this connection may not write. Use the server's role.")
    _show(standing, as_json)


@app.command()
def stop(
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Default: now, or in a replay its newest decision time."),
    ] = None,
    reason: Annotated[str | None, typer.Option(help="Kept with the trial.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """End the trial and show its result. From then on, fabroute chooses every route."""
    from fabroute.jobs.trial import control
    from fabroute.jobs.trial.standing import read_standing

    moment = None if at is None else parse_time(at, "--at")
    with database(load_settings()) as engine:
        standing = read_standing(engine, control.stop(engine, moment, reason))
        if standing:
            control.keep_result(engine, standing)
    if standing:
        if standing.findings.harms:
            warn("fabroute's arm was worse, but fabroute now routes every command. Consider shadow mode.")
        _show(standing, as_json)


@app.command()
def resume(as_json: JsonFlag = False) -> None:
    """Let fabroute choose again, after the guard has ended a trial."""
    from fabroute.jobs.trial import control

    with database(load_settings()) as engine:
        trial_id = control.resume(engine)
    print_json({"trial_id": trial_id}) if as_json else say("fabroute chooses the routes again.")


@app.command()
def plan(
    block: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Judge this block length. Default: find one.")
    ] = None,
    washout: _Washout = None,
    days: Annotated[
        int, typer.Option(min=2, max=60, help="Days to simulate. More give a steadier plan.")
    ] = 6,
    load: Annotated[float, typer.Option(min=0.05, max=3, help="Demand, as a multiple of the log's.")] = 1.0,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Another seed gives other traffic.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Simulate a trial in a twin of the plant, and suggest its block length and duration."""
    from fabroute.jobs.evaluation.backtest import whole_log
    from fabroute.jobs.rebuild.log_loading import newest_data
    from fabroute.jobs.trial.control import check_blocks
    from fabroute.jobs.trial.planning import NO_CHOICE, Rehearsal, plan_on_log

    if math.isnan(load):
        raise FabrouteError("--load must be a number.")
    if washout is not None and block is None:
        raise FabrouteError("--washout needs --block.")
    lengths = None if block is None else _lengths(block, washout)
    if lengths:
        check_blocks(*lengths)
    settings = load_settings()
    with progress() as step:
        step("Reading the logs")
        with database(settings) as engine:
            log, until = whole_log(engine, settings)[0], newest_data(engine) or 0
        made = plan_on_log(log, until, settings, Rehearsal(days, load, seed, lengths), step)
    if as_json:
        print_json(made.as_json() if made else {"route_choice": False, "sentences": [NO_CHOICE]})
    else:
        say("\n".join(made.sentences) if made else NO_CHOICE)


def _lengths(block: str, washout: str | None) -> tuple[int, int]:
    seconds = _seconds(block, "--block")
    return seconds, seconds // 4 if washout is None else _seconds(washout, "--washout")


def _seconds(typed: str, option: str) -> int:
    if found := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(s|m|min|h|d)|0", typed.strip().lower()):
        return round(float(found[1]) * _UNITS[found[2]]) if found[1] else 0
    raise FabrouteError(
        f"{option} {typed!r} is not a length of time. Give its unit, as in 900s, 15min or 2h."
    )


def _show(standing: "TrialStanding", as_json: bool) -> None:
    if as_json:
        print_json(standing.as_json())
        return
    say(standing.headline, "bold")
    if rows := standing.table:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for heading in rows[0]:
            table.add_column(heading, justify="right" if heading else "left", overflow="fold")
        for row in rows[1:]:
            table.add_row(*row)
        say("")
        out.print(table)
    say("")
    for sentence in standing.sentences:
        say(sentence)
