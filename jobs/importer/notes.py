"""What looks wrong in a file, counted while it is read."""

from collections import Counter

from fabroute.jobs.wording import counted
from fabroute.storage.ingest.staging import Oddity

_MAX_NOTES = 30
_ODDITIES = {
    "future": "dated in the future; check the clock's form and --timezone",
    "path_ends": "with a path that does not run from origin to destination",
    "ended_early": "with ended_at before decided_at",
    "unfinished": "with no completed_at; such a row is ignored until an export completes it",
    "no_start": "with no started_at; such a row is not used for training",
    "no_queue": "with no queued_at; the previous edge's completed_at is used instead",
    "early_start": "started before queued_at; that counts as no wait",
    "early_finish": "completed before started_at",
    "very_long": "with more than a day on one edge",
    "standing": "with from_node equal to to_node",
    "negative": "with a negative value",
    "not_finite": "with a value that is not a finite number",
    "no_seconds": "with seconds of zero or less",
    "no_capacity": "with a capacity of zero or less, which counts as none given",
    "no_servers": "with servers of zero or less",
    "never_holds": "that ends before it starts, and so closes nothing",
}


class Notes:
    def __init__(self) -> None:
        self._sentences: list[str] = []
        self._rows: Counter[str] = Counter()
        self._first_lines: dict[str, int] = {}

    def say(self, sentence: str) -> None:
        if len(self._sentences) < _MAX_NOTES:
            self._sentences.append(sentence)

    def count(self, what: str, line: int, rows: int = 1) -> None:
        """`what` follows the words "3 rows"."""
        if what in self._rows or len(self._rows) < _MAX_NOTES or what in _ODDITIES.values():
            self._rows[what] += rows
            self._first_lines.setdefault(what, line)

    def count_oddities(self, oddities: list[Oddity]) -> None:
        for name, rows, line in oddities:
            self.count(_ODDITIES[name], line, rows)

    def sentences(self) -> list[str]:
        return self._sentences + [
            f"{plural(rows, 'row')} {what} ({'first at ' * (rows > 1)}line {self._first_lines[what]})."
            for what, rows in self._rows.items()
        ]


def plural(count: int, noun: str) -> str:
    return counted(count, noun)
