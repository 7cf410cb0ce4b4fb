"""What looks suspect in a sheet as a whole, or beside what is stored."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

from sqlalchemy import Connection

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.moments import to_datetime
from fabroute.jobs.wording import spelling_key
from fabroute.server.routing.records import DAY
from fabroute.storage.ingest import inspection, staging

# If day and month are swapped, consecutive days are a month apart. So a gap this long is suspicious.
_SILENT_DAYS = 27
_SHOWN_PAIRS = 3
_ENOUGH_NODES = 5
_NOUNS = {"carrier_type": "carrier type"}


def suspects(
    connection: Connection, table: str, names: Mapping[str, set[str]], span: tuple[int, int] | None
) -> Iterator[str]:
    """Warnings about the staged rows. `names` holds their ids by kind, such as node or device."""
    for family, own in names.items():
        if not own:
            continue
        stored = inspection.stored_names(connection, family, span and span[0])
        if pairs := spelt_two_ways(own, stored):
            shown = "; ".join(
                f"{quoted(one)} and {'the stored ' * (other not in own)}{quoted(other)}"
                for one, other in pairs[:_SHOWN_PAIRS]
            )
            more = f"; and {len(pairs) - _SHOWN_PAIRS:,} more" * (len(pairs) > _SHOWN_PAIRS)
            yield (
                f"One {_NOUNS.get(family, family)} may be spelt two ways, and will count as two: "
                f"{shown}{more}. Ids are text, so leading zeros, case and punctuation matter."
            )
        elif family == "node" and min(len(own), len(stored)) >= _ENOUGH_NODES and own.isdisjoint(stored):
            yield (
                f"None of its nodes is known from other files: it has {quoted(min(own))}, "
                f"where they have {quoted(min(stored))}."
            )
    if span and span[1] - span[0] > _SILENT_DAYS * DAY:
        for before, after in pairwise(inspection.staged_days(connection, table)):
            if after - before > _SILENT_DAYS:
                first, last = (f"{to_datetime(day * DAY):%d %B %Y}" for day in (before, after))
                yield f"There is no row between {first} and {last}. Were day, month and year read correctly?"
                break
    if staging.disagrees_on_clock(connection, table):
        yield "The commands and their traversals are hours apart. Check each file's --timezone."


def spelt_two_ways(own: set[str], stored: set[str]) -> list[tuple[str, str]]:
    spellings: dict[tuple[str, ...], list[str]] = {}
    for name in (*sorted(own), *sorted(stored - own)):
        spellings.setdefault(spelling_key(name), []).append(name)
    return [(first, others[0]) for first, *others in spellings.values() if others and first in own]
