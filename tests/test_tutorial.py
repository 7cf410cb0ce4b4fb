"""The tutorial's commands, run in one shell as they stand on the page."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.sites import DOCS, QUICK_ENVIRONMENT

BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (DOCS / "everyone/tutorial.md").read_text(), re.DOTALL)


def blocks(language):
    return [text for own, text in BLOCKS if own == language]


def script():
    """Every command must succeed, except where the page goes on to show its error."""
    parts = []
    for (language, text), (_, following) in zip(BLOCKS, [*BLOCKS[1:], ("", "")], strict=True):
        if language == "sh":
            parts.append(f"if {text}then exit 1; fi\n" if following.startswith("Error:") else text)
    return "".join(parts)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def follow_the_page(folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | QUICK_ENVIRONMENT | {"PATH": path, "FABROUTE_LISTEN": free_address()}
    with (folder / "terminal.txt").open("w+") as terminal:
        shell = subprocess.Popen(
            ["bash", "-ec", script()],
            cwd=folder,
            env=environment,
            stdout=terminal,
            stderr=terminal,
            start_new_session=True,
        )
        try:
            code = shell.wait(900)
        finally:
            # A failure may leave the page's server running.
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        terminal.seek(0)
        printed = terminal.read()
    assert code == 0, printed
    return printed


@pytest.mark.system
def test_a_reader_with_no_export_can_follow_the_tutorial(tmp_path):
    (program,) = blocks("python")
    (tmp_path / "shadow.py").write_text(program)

    printed = follow_the_page(tmp_path)

    for line in "".join(blocks("text")).splitlines():
        assert line.removesuffix(" ...") in printed
    assert "Check:" not in printed
    assert re.search(r"^Route: ETCH-1 > .* > LITHO-1\b", printed, re.MULTILINE)
    gain, high = re.search(
        r"^Mean delivery .* s +(\S+) s +\S+% +\S+ to (\S+) s", printed, re.MULTILINE
    ).groups()
    assert -7 < float(gain) < -3 and float(high) < 0, "The tutorial and the README say: about 5 s faster."
    assert "Where the queues move" in printed and "The trips that suffer most" in printed
    assert re.search(r"^(\d{3}) of \1 commands got a route", printed, re.MULTILINE)
    before, after = ((tmp_path / name).read_text() for name in ("report.html", "shadow.html"))
    assert "Not measured yet" in before
    assert "Where it differed" in after and "Where it differed" not in before


def test_the_sample_is_never_written_into_an_existing_folder(tmp_path):
    (tmp_path / "moves.csv").write_text("real")
    command = [sys.executable, "-m", "fabroute.jobs.sample_export", tmp_path]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 1 and "Name a new, writable folder" in finished.stderr
    assert (tmp_path / "moves.csv").read_text() == "real"
