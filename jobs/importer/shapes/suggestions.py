"""Which of our columns a site's column probably is. Only ever offered, never applied."""

import re
import shlex
from collections.abc import Iterable
from difflib import SequenceMatcher

from fabroute.jobs.importer.shapes.mapping import plain

_WORDS = {
    "command_id": "command cmd job task order trip",
    "seq": "seq sequence step leg hop",
    "from_node": "from src source origin",
    "to_node": "to dst dest destination target next",
    "device": "device unit crane vehicle machine eqp equipment",
    "queued_at": "queued queue wait request req arrive arrival",
    "started_at": "started start entry enter begin",
    "completed_at": "completed complete leave exit end finish finished done",
    "outcome": "outcome result status",
    "decided_at": "decided decision create created assign assigned issue issued request req",
    "origin": "origin from src source",
    "destination": "destination to dst dest target",
    "path": "path route",
    "carrier_id": "carrier cst cassette foup",
    "priority": "priority prio pri",
    "ended_at": "ended cancel cancelled abort aborted",
    "observed_at": "observed time timestamp ts datetime",
    "node_id": "node port address adr location",
    "kind": "kind event metric type",
    "enabled": "enabled enable active use usable avail available on",
    "value": "value val count reading",
}
_TIME_WORDS = {"time", "at", "date", "dt", "ts", "timestamp", "datetime", "dttm", "tm"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def suggest(theirs: Iterable[str], ours: Iterable[str]) -> dict[str, str]:
    """Pair each of our columns with the likeliest of theirs, where any is likely."""
    names = list(theirs)
    ranked = [(_likeness(name, column), column, name) for column in ours for name in names]
    pairs: dict[str, str] = {}
    for likeness, column, name in sorted(ranked, key=lambda entry: -entry[0]):
        if likeness >= 0.8 and column not in pairs and name not in pairs.values():
            pairs[column] = name
    return dict(sorted(pairs.items(), key=lambda pair: names.index(pair[1])))


def as_options(pairs: dict[str, str]) -> str:
    return " ".join(f"--map {shlex.quote(f'{name}={column}')}" for column, name in pairs.items())


def _likeness(name: str, column: str) -> float:
    if len(name) > 64 or not name.isprintable():
        return 0
    words = {word.lower() for word in _WORD.findall(name)}
    spelling = SequenceMatcher(None, plain(name), plain(column)).ratio()
    if words.isdisjoint(_WORDS.get(column, "").split()):
        return spelling
    return spelling + (0.8 if column.endswith("_at") != words.isdisjoint(_TIME_WORDS) else 0.3)
