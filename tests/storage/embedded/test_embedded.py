import os
import shutil
import signal
import stat
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest

from fabroute import storage
from fabroute.storage.embedded.cluster import is_held, open_lock
from fabroute.storage.embedded.server import EmbeddedServer
from fabroute.storage.errors import FabrouteError
from tests.sites import eventually

HOLD = """
import pathlib, sys
from fabroute.storage.embedded.server import EmbeddedServer
with EmbeddedServer(pathlib.Path(sys.argv[1])) as server:
    print(server.url, flush=True)
    sys.stdin.read()
"""
NOBODY = 65534


@contextmanager
def user_of(folder, python=sys.executable, **account):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, "-c", HOLD, folder], cwd="/", **pipes, **account) as user:
        yield user


def ask(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.description and cursor.fetchone()[0]


def answers(url):
    try:
        return ask(url, "SELECT value FROM kept") == 7
    except psycopg.OperationalError:
        return False


def is_running(folder, what="postgres"):
    lock = open_lock(folder / f"{what}.lock")
    try:
        return is_held(lock)
    finally:
        os.close(lock)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Too long for a socket's path, with odd characters, and below a folder that only its owner may enter."""
    private = tmp_path_factory.mktemp("private")
    private.chmod(0o700)
    folder = private / ("晶圆, fab " * 8) / "data"
    with EmbeddedServer(folder) as server:
        ask(server.url, "CREATE TABLE kept AS SELECT 7 AS value")
    return folder


def test_data_lasts_and_nothing_stays_running(folder):
    with EmbeddedServer(folder) as server:
        assert answers(server.url)
        assert ask(server.url, "SHOW listen_addresses") == ""
    assert not is_running(folder)
    eventually(lambda: not is_running(folder, "watchdog"))


def test_no_permission_is_loosened(folder):
    for private in (folder.parents[1], folder, folder / "postgres"):
        assert stat.S_IMODE(private.stat().st_mode) == 0o700


def test_the_server_outlives_the_command_that_started_it(folder):
    with user_of(folder) as first:
        first.stdout.readline()
        with EmbeddedServer(folder) as second:
            first.stdin.close()
            assert first.wait() == 0
            assert answers(second.url)
    assert not is_running(folder)


def test_the_server_stops_when_its_last_user_is_killed(folder):
    with user_of(folder) as user:
        assert answers(user.stdout.readline().strip())
        user.kill()
    eventually(lambda: not is_running(folder))
    with EmbeddedServer(folder) as server:
        assert answers(server.url)


def test_a_crashed_server_comes_back(folder):
    with EmbeddedServer(folder) as server:
        crashed = server.pid
        os.kill(crashed, signal.SIGKILL)
        eventually(lambda: server.pid not in (None, crashed) and answers(server.url))


def test_a_pid_file_left_by_a_power_cut_is_passed_over(folder):
    with EmbeddedServer(folder):
        _, *lines = (folder / "postgres" / "postmaster.pid").read_text().splitlines()
    # By now the id is another program's: this one's.
    (folder / "postgres" / "postmaster.pid").write_text("\n".join([str(os.getpid()), *lines, ""]))
    with EmbeddedServer(folder) as server:
        assert answers(server.url)
        assert server.pid != os.getpid()


@pytest.fixture
def ordinary_user():
    """A home folder, and how to start Python in it. Root's own Python may be out of such a user's reach."""
    account = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        shutil.copytree(storage.__path__[0], Path(home, "fabroute", "storage"))
        os.chown(home, account.get("user", -1), -1)
        account["env"] = {"PYTHONPATH": f"{home}:{sysconfig.get_path('purelib')}"}
        trial = "import fabroute.storage.embedded.programs as programs; programs.program_folder()"
        for python in (sys.executable, "/usr/bin/python3"):
            with suppress(OSError, subprocess.CalledProcessError):
                subprocess.run([python, "-P", "-c", trial], cwd="/", check=True, **account)
                break
        else:
            pytest.skip("An ordinary user cannot reach this installation")
        yield Path(home), account | {"python": python}


def test_two_first_commands_at_once_as_an_ordinary_user(ordinary_user):
    home, account = ordinary_user
    with user_of(home / "data", **account) as one, user_of(home / "data", **account) as other:
        ask(one.stdout.readline().strip(), "CREATE TABLE kept AS SELECT 7 AS value")
        assert answers(other.stdout.readline().strip())
    assert not is_running(home / "data")


def test_an_unusable_folder_names_the_setting(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "other" / "postgres").mkdir(parents=True)
    for unusable in (tmp_path / "file", tmp_path / "other"):
        with pytest.raises(FabrouteError, match="FABROUTE_DATA_DIR"), EmbeddedServer(unusable):
            pass
