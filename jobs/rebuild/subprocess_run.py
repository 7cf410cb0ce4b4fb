"""Runs the scheduled rebuild in its own process, so that it does not block calls or keep its memory."""

import json
import os
import signal
import subprocess
import sys
import threading

from sqlalchemy import Engine

from fabroute.jobs.scheduling.runs import Result, result_of
from fabroute.jobs.settings import Settings
from fabroute.storage.connection.database import make_engine, url_of
from fabroute.storage.job_runs import RunOutcome

_LOOK_EVERY_SECONDS = 0.1


def rebuild_apart(engine: Engine, settings: Settings, stopping: threading.Event) -> Result:
    # The settings go through a pipe, because the URL may hold a password. Only explicit settings are sent,
    # because a default that was sent would override the preset.
    order = {"url": url_of(engine), "settings": settings.model_dump(mode="json", exclude_unset=True)}
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(settings.rebuild_niceness)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        # Only the parent gets Ctrl-C, and it then ends this process.
        process_group=0,
    ) as child:
        assert child.stdin and child.stdout
        print(json.dumps(order), file=child.stdin, flush=True)
        while child.poll() is None:
            if stopping.wait(_LOOK_EVERY_SECONDS):
                child.kill()
        said = child.stdout.read()
    if child.returncode == 0:
        outcome, detail = json.loads(said)
        return Result(RunOutcome(outcome), detail)
    if stopping.is_set() or child.returncode == -signal.SIGTERM:
        return Result(RunOutcome.INTERRUPTED)
    if child.returncode == -signal.SIGKILL:
        advice = "If memory ran out, lower FABROUTE_MAX_TRAINING_ROWS."
        return Result(RunOutcome.FAILED, f"The rebuild's process was killed. {advice}")
    return Result(RunOutcome.FAILED, f"The rebuild's process ended with code {child.returncode}.")


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def _main() -> None:
    os.nice(int(sys.argv[1]))
    # Whatever a library prints must not mix with the result.
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        from fabroute.jobs.rebuild.building import build

        result = build(make_engine(order["url"]), Settings(**order["settings"])).result
    except Exception as error:
        result = result_of(error)
    with answer:
        json.dump([result.outcome, result.detail[:2000]], answer)


if __name__ == "__main__":
    _main()
