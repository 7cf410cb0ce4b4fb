"""A private PostgreSQL that runs for as long as any command uses it.

Each user holds a shared lock on one file, which the kernel frees however the user ends. The last to leave
stops the server. A small watchdog process does so where that user was killed, and restarts a crashed server.
"""

import fcntl
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self
from urllib.parse import quote

from fabroute.storage.embedded.cluster import PORT, USER, Cluster, is_held, open_lock
from fabroute.storage.errors import FabrouteError

_WATCH_SECONDS = 0.1
_RESTART_PAUSE_SECONDS = 2
# A socket's whole path must fit in about 100 bytes, and libpq splits a host at commas.
_USABLE_SOCKET_FOLDER = re.compile(r"[\w/.-]{1,85}", re.ASCII)


class EmbeddedServer:
    """A context manager. Inside it, `url` reaches the server, also from child processes."""

    url: str

    def __init__(self, data_dir: Path) -> None:
        self._data_dir = data_dir.expanduser().resolve()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        try:
            with ExitStack() as self._cleanup:
                self._data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._open()
                self._cleanup.callback(self._leave)
                with ExitStack() as joining, self._turn():
                    membership = open_lock(self._data_dir / "users.lock")
                    joining.callback(os.close, membership)
                    fcntl.flock(membership, fcntl.LOCK_SH)
                    if not is_held(self._watchdog):
                        self._start_watchdog()
                    self._cluster.start()
                    self._cleanup.push(joining.pop_all())
                host = quote(str(self._socket_folder()), safe="")
                self.url = f"postgresql://{USER}@/postgres?host={host}&port={PORT}"
                self._cleanup = self._cleanup.pop_all()
        except OSError as error:
            raise FabrouteError(
                f"Cannot keep the embedded database in {self._data_dir}: {error.strerror}. "
                "Set FABROUTE_DATA_DIR to a folder that you can write to, or set FABROUTE_DATABASE_URL."
            ) from error
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def pid(self) -> int | None:
        """The PostgreSQL server's process id."""
        with self._turn():
            return self._cluster.pid()

    def _open(self) -> None:
        self._cluster = Cluster(self._data_dir)
        self._cleanup.callback(self._cluster.close)
        self._gate, self._users, self._watchdog = (
            self._opened(f"{name}.lock") for name in ("gate", "users", "watchdog")
        )

    def _opened(self, name: str) -> int:
        lock = open_lock(self._data_dir / name)
        self._cleanup.callback(os.close, lock)
        return lock

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """One process at a time joins, leaves, starts or stops."""
        fcntl.flock(self._gate, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(self._gate, fcntl.LOCK_UN)

    def _leave(self) -> None:
        with self._turn():
            if not is_held(self._users):
                self._cluster.stop()

    def _socket_folder(self) -> Path:
        if _USABLE_SOCKET_FOLDER.fullmatch(str(self._cluster.folder)):
            return self._cluster.folder
        short = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="fabroute-", dir="/tmp"))
        link = Path(short, "db")
        link.symlink_to(self._cluster.folder)
        return link

    def _start_watchdog(self) -> None:
        lock = open_lock(self._data_dir / "watchdog.lock")
        try:
            fcntl.flock(lock, fcntl.LOCK_SH)
            watchdog = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._data_dir, str(lock)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[lock],
                start_new_session=True,
            )
        finally:
            os.close(lock)
        threading.Thread(target=watchdog.wait, name="watchdog-reaper", daemon=True).start()

    def _watch(self, own_lock: int) -> None:
        self._open()
        while True:
            pause: float = _WATCH_SECONDS
            with self._turn():
                if not is_held(self._users):
                    self._cluster.stop()
                    # Release it while holding the gate, so that the next command does not rely on a watchdog
                    # that is exiting.
                    os.close(own_lock)
                    return
                if self._cluster.pid() is None and self._cluster.folder.exists():
                    pause = _RESTART_PAUSE_SECONDS
                    with suppress(FabrouteError, OSError):
                        self._cluster.start()
            time.sleep(pause)


if __name__ == "__main__":
    EmbeddedServer(Path(sys.argv[1]))._watch(int(sys.argv[2]))
