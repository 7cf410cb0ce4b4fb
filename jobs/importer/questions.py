"""Questions about a sheet that only the user can answer, with the flags that would answer them."""

import shlex
from collections.abc import Iterable, Sequence

from fabroute.storage.errors import FabrouteError

# An option's name at the command line, and its value.
Flag = tuple[str, str]


class Question(FabrouteError):
    """An uncertainty about a whole column, which --skip-bad-rows cannot resolve.

    `flags` are the likely answer. If they are empty, or contain a placeholder for the user to fill in,
    `stand_in` gives flags with which a sample can still be read.
    """

    def __init__(self, text: str, flags: Sequence[Flag] = (), stand_in: Sequence[Flag] | None = None) -> None:
        super().__init__(f"{text} {offered(flags)}" if flags else text)
        self.text, self.flags, self.stand_in = text, flags, flags if stand_in is None else stand_in


def mapping(theirs: str, ours: str) -> Flag:
    return "map", f"{theirs}={ours}"


def typed(flags: Iterable[Flag]) -> str:
    return " ".join(f"--{name} {shlex.quote(value)}" for name, value in flags)


def offered(flags: Iterable[Flag]) -> str:
    return f"If this is right, add: {typed(flags)}"
