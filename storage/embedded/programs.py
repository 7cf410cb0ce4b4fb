"""Running PostgreSQL's programs on a cluster. They refuse to run as root."""

import os
import pwd
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from fabroute.storage.embedded.installations import (
    ENVIRONMENT,
    OLDEST_MAJOR,
    WHEEL_MAJOR,
    Account,
    usable_folders,
)
from fabroute.storage.errors import FabrouteError

# The major version of the PostgreSQL that is installed with fabroute.
MAJOR_VERSION = str(WHEEL_MAJOR)
_NOBODY = 65534


def program_folder() -> Path:
    """The programs that a new cluster gets."""
    return next(programs_for(None))


def programs_for(cluster: Path | None, hint: Path | None = None) -> Iterator[Path]:
    """At least one folder of programs that can run the cluster, or a new one. Best first."""
    major, account = major_version(cluster) if cluster else None, _account(cluster)
    folders = usable_folders(account, major, hint)
    if first := next(folders, None):
        yield first
        yield from folders
        return
    wanted = f"PostgreSQL {major}, which made {cluster}" if major else f"PostgreSQL {OLDEST_MAJOR} or newer"
    package = f"postgresql-{major}" if major else "postgresql"
    reach = (
        f" It does not run as root, so user {account['user']} must be able to reach it." if account else ""
    )
    otherwise = "FABROUTE_DATA_DIR to a new folder" if major else "FABROUTE_DATABASE_URL"
    raise FabrouteError(
        f"Cannot find {wanted}. Install it (Debian: {package}) or put its programs on the PATH, "
        f"or else set {otherwise}.{reach}"
    )


def major_version(cluster: Path) -> int | None:
    try:
        return int((cluster / "PG_VERSION").read_text())
    except (FileNotFoundError, ValueError):
        return None


def hand_over(cluster: Path) -> None:
    """As root, give a cluster folder that root owns to an existing unprivileged user."""
    if os.geteuid() != 0 or cluster.stat().st_uid != 0:
        return
    owner = _account(cluster)
    # The folder itself goes last, so that an interrupted hand-over is done again.
    for path in (*cluster.rglob("*"), cluster):
        os.lchown(path, owner["user"], owner["group"])


def launch(
    program: str,
    cluster: Path,
    arguments: Sequence[str],
    log: IO[bytes],
    lock: int,
    programs: Path | None = None,
) -> subprocess.Popen[bytes]:
    """Start a program on a cluster, as the cluster's owner. It and its children inherit `lock`."""
    account = _account(cluster)
    folder = os.open(cluster, os.O_RDONLY | os.O_DIRECTORY)
    try:
        # The owner may be barred from the folders above, as from /root. This name leads to the cluster
        # without passing through them, so no permission has to be loosened.
        shortcut = Path(f"/proc/self/fd/{folder}")
        location = shortcut if account and shortcut.exists() else cluster.absolute()
        return subprocess.Popen(
            [(programs or next(programs_for(cluster))) / program, "-D", location, *arguments],
            cwd="/",
            env=ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[lock, folder],
            # Ctrl-C in one command must not stop a server that others use.
            start_new_session=True,
            user=account.get("user"),
            group=account.get("group"),
            extra_groups=account.get("extra_groups"),
        )
    finally:
        os.close(folder)


def _account(cluster: Path | None) -> Account:
    """As root: the cluster's owner, or `nobody` in place of root."""
    if os.geteuid() != 0:
        return {}
    if cluster and (owner := cluster.stat()).st_uid != 0:
        ids = owner.st_uid, owner.st_gid
    else:
        ids = next(((u.pw_uid, u.pw_gid) for u in pwd.getpwall() if u.pw_name == "nobody"), (_NOBODY,) * 2)
    return {"user": ids[0], "group": ids[1], "extra_groups": []}
