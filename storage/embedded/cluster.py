"""The embedded server's files and its PostgreSQL process. The caller keeps other commands out meanwhile."""

import fcntl
import os
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fabroute.storage.embedded.programs import hand_over, launch, major_version, programs_for
from fabroute.storage.errors import FabrouteError

USER = "fabroute"
PORT = 5432
_CREATION = (f"--username={USER}", "--auth=trust", "--locale=C", "--encoding=UTF8")
# No TCP. The socket lies in the cluster's folder, which only its owner can enter.
_SETTINGS = ("--listen_addresses=", "--unix_socket_directories=.", f"--port={PORT}", "--log_checkpoints=off")
# Some builds compile queries, which takes far longer than fabroute's take to run.
_NO_COMPILING = "--jit=off"
_START_SECONDS = 300
_STOP_SECONDS = 60
_LOG_BYTES = 10_000_000


def open_lock(path: Path) -> int:
    return os.open(path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)


def is_held(lock: int) -> bool:
    """Whether anyone holds the file's lock through another descriptor."""
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(lock, fcntl.LOCK_UN)
    return False


class Cluster:
    def __init__(self, data_dir: Path) -> None:
        self.folder = data_dir / "postgres"
        self._log = data_dir / "postgres.log"
        # Names the programs that made the cluster, for a later command that runs with another PATH.
        self._maker = data_dir / "postgres.programs"
        # Every PostgreSQL process inherits this lock. Unlike a process id, it cannot outlive them.
        self._lock_path = data_dir / "postgres.lock"
        self._lock = open_lock(self._lock_path)
        self._known_pid: int | None = None

    def close(self) -> None:
        os.close(self._lock)

    def is_running(self) -> bool:
        return is_held(self._lock)

    def pid(self) -> int | None:
        """The process id of the running PostgreSQL. It is cached, in case the folder is deleted meanwhile."""
        with suppress(IndexError, ValueError):
            self._known_pid = abs(int(self._pid_file()[0]))
        return self._known_pid if self.is_running() else None

    def start(self) -> None:
        """Return once the server takes connections, whatever state an earlier command left it in."""
        process = None
        deadline = time.monotonic() + _START_SECONDS
        while not self._is_ready():
            if not self.is_running():
                if process is not None:
                    raise self._failure("stopped while starting")
                if not self.folder.exists():
                    self._create()
                process = self._launch_server()
            if time.monotonic() > deadline:
                raise self._failure(f"was not ready after {_START_SECONDS} s")
            time.sleep(0.01)

    def stop(self) -> None:
        for how in (signal.SIGINT, signal.SIGQUIT):
            deadline = time.monotonic() + _STOP_SECONDS
            signalled = None
            while self.is_running() and time.monotonic() < deadline:
                if (pid := self.pid()) and pid != signalled:
                    with suppress(ProcessLookupError):
                        os.kill(pid, how)
                    signalled = pid
                time.sleep(0.01)

    def _pid_file(self) -> list[str]:
        try:
            return (self.folder / "postmaster.pid").read_text(errors="replace").splitlines()
        except FileNotFoundError:
            return []

    def _is_ready(self) -> bool:
        return self.is_running() and [line.strip() for line in self._pid_file()[7:8]] == ["ready"]

    def _create(self) -> None:
        draft = self.folder.with_suffix(".new")
        # An installation may run `postgres` and yet lack files that `initdb` needs, so try each in turn.
        for programs in programs_for(None):
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(mode=0o700)
            if self._launch(programs, "initdb", draft, _CREATION).wait() == 0:
                self._maker.unlink(missing_ok=True)
                with self._maker.open("xb") as note:
                    note.write(bytes(programs))
                draft.rename(self.folder)
                return
        raise self._failure("could not be created")

    def _launch_server(self) -> subprocess.Popen[bytes]:
        if major_version(self.folder) is None:
            raise FabrouteError(
                f"{self.folder} is not a PostgreSQL database. Set FABROUTE_DATA_DIR to another folder."
            )
        maker = Path(os.fsdecode(self._maker.read_bytes())) if self._maker.exists() else None
        programs = next(programs_for(self.folder, maker))
        # After a crash these name a process id that another program may have by now.
        for stale in ("postmaster.pid", f".s.PGSQL.{PORT}.lock"):
            (self.folder / stale).unlink(missing_ok=True)
        self._known_pid = None
        process = self._launch(programs, "postgres", self.folder, (*_SETTINGS, _NO_COMPILING))
        threading.Thread(target=process.wait, name="postgres-reaper", daemon=True).start()
        return process

    def _launch(
        self, programs: Path, program: str, folder: Path, arguments: Sequence[str]
    ) -> subprocess.Popen[bytes]:
        hand_over(folder)
        if self._log.exists() and self._log.stat().st_size > _LOG_BYTES:
            self._log.replace(self._log.with_suffix(".log.old"))
        lock = open_lock(self._lock_path)
        try:
            fcntl.flock(lock, fcntl.LOCK_SH)
            flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW
            with os.fdopen(os.open(self._log, flags, 0o600), "ab") as log:
                return launch(program, folder, arguments, log, lock, programs)
        finally:
            os.close(lock)

    def _failure(self, what: str) -> FabrouteError:
        last_lines = "\n".join(self._log.read_text(errors="replace").strip().splitlines()[-4:])
        return FabrouteError(f"The embedded PostgreSQL {what}. {self._log} ends:\n{last_lines}")
