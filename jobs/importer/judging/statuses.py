"""Finding columns that give a row's status or direction, and asking the user to map them."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from statistics import median

from fabroute.jobs.importer.formats.sheet import BadValue, quoted
from fabroute.jobs.importer.notes import plural
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.questions import Flag, Question, mapping
from fabroute.jobs.importer.shapes import code_words
from fabroute.jobs.importer.shapes.head import MOST_STATES, Head
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.mapping import OUR_CODES
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.shapes.suggestions import Offer
from fabroute.jobs.importer.shapes.vocabulary import WORDS, words_of
from fabroute.jobs.importer.values.cells import IS_UP, read_flag
from fabroute.jobs.importer.values.survey import event_question
from fabroute.server.routing.records import COMPLETED

# For each table, the statuses that mean a row does not count. "aborted" is not one for closures and readings,
# where a word such as "fault" may be the row's subject.
_UNDOING = {
    **dict.fromkeys(("edge_traversal", "transport_command"), ("aborted", "cancelled")),
    "edge": ("aborted", "cancelled", "off"),
    **dict.fromkeys(("closure", "telemetry_event", "node", "device"), ("cancelled",)),
}
# Names of yes/no columns in which "no" means that the row does not count.
_IN_FORCE = {"edge": WORDS["enabled"][0], "closure": frozenset(("valid", "active", "enabled"))}
# A move looks aborted if it is this many times shorter than the usual move on its edge.
_CUT_SHORT = 5
_NEARLY_ALL = 0.8
_OR_IGNORE = "If the column changes nothing, name it with --ignore."


class Statuses:
    def __init__(self, head: Head, header: Header, options: ImportOptions) -> None:
        self._head, self._header, self._options, self._map = head, header, options, options.site_map
        self._undoing = _UNDOING[header.table]

    def of_placed(self) -> Iterator[Question]:
        """Questions about unknown codes in the columns that are already mapped."""
        header = self._header
        if "event" in header.places and (question := event_question(self._placed("event"), self._map)):
            yield question
        if "direction" in header.places:
            codes = self._placed("direction")
            if any(self._map.translate("direction", code) not in OUR_CODES["direction"] for code in codes):
                yield self._direction(header.their_name("direction"), codes, [])
        # If the column is already named `outcome`, an unknown value is taken as the site's word for a
        # failure.
        if "outcome" in header.places and (
            header.label("outcome") != "outcome" or header.shape.name == "visits"
        ):
            codes = self._placed("outcome")
            ours = {self._map.translate("outcome", code) for code in codes}
            if COMPLETED not in ours and ours - {*OUR_CODES["outcome"], *self._map.codes["outcome"].values()}:
                meanings = self._meanings(header.places["outcome"], codes)
                if COMPLETED in meanings.values() or not self._has_blanks(header.places["outcome"]):
                    yield self._outcome(header.their_name("outcome"), codes, meanings, [])

    def of_left_over(self, offer: Offer) -> Question | None:
        header, place, name = self._header, offer.at[0], offer.name
        if offer.look & (Look.TIME | Look.CLOCK) and code_words.meaning_of(name) not in self._undoing:
            return None
        codes = self._codes(place)
        if codes is None or len(codes) > MOST_STATES or offer.look & (Look.TIME | Look.CLOCK):
            return self._filled_if_undone(offer)
        if (
            "direction" in header.shape.columns
            and "direction" not in header.places
            and self._turns(name, codes)
        ):
            return self._direction(name, codes, [mapping(name, "direction")])
        column = next(filter(header.shape.columns.__contains__, ("outcome", "enabled")), None)
        is_answered = column in header.places or bool(self._map.leaves(name))
        if column == "outcome" and column in header.places:
            codes = self._on_completed_rows(place)
        meanings = self._meanings(place, codes)
        undone = [code for code, meaning in meanings.items() if meaning in self._undoing]
        is_unclear = (
            code_words.names_a_status(name)
            and header.table not in ("node", "device", "telemetry_event")
            and len(codes) > 1
            and None in meanings.values()
        )
        if not undone and (is_answered or not is_unclear):
            return None
        if column == "outcome" and not is_answered:
            return self._outcome(name, codes, meanings, [mapping(name, column)])
        if column == "enabled" and not is_answered:
            return self._enabled(name, codes, meanings)
        return _asked(
            f"Which values of {quoted(name)} mean that a row does not count? {_listed(codes)}",
            name,
            [("leave-out", f"{name}={code}") for code in undone or ["CODE"]],
            is_open=not undone,
        )

    def _outcome(
        self, name: str, codes: Counter[str], meanings: dict[str, str | None], flags: list[Flag]
    ) -> Question:
        known = {code: meaning for code, meaning in meanings.items() if meaning in OUR_CODES["outcome"]}
        is_open = COMPLETED not in known.values() and None in meanings.values()
        others = {code: "aborted" for code, meaning in meanings.items() if meaning is None}
        known |= {"CODE": COMPLETED} if is_open else others
        flags += [
            mapping(f"outcome:{code}", meaning)
            for code, meaning in known.items()
            if meaning and self._map.translate("outcome", code) not in OUR_CODES["outcome"]
        ]
        return _asked(
            f"Which values of {quoted(name)} mean completed? {_listed(codes)}", name, flags, is_open
        )

    def _enabled(self, name: str, codes: Counter[str], meanings: dict[str, str | None]) -> Question:
        known = {
            code: "off" if meaning in self._undoing else "on" for code, meaning in meanings.items() if meaning
        }
        is_open = len(known) < len(codes)
        known |= {"CODE": "on", "OTHER_CODE": "off"} if is_open else {}
        flags = [
            mapping(name, "enabled"),
            *(mapping(f"enabled:{code}", word) for code, word in known.items()),
        ]
        return _asked(
            f"Which values of {quoted(name)} switch an edge off? {_listed(codes)}", name, flags, is_open
        )

    def _direction(self, name: str, codes: Counter[str], flags: list[Flag]) -> Question:
        unknown = [
            code for code in codes if self._map.translate("direction", code) not in OUR_CODES["direction"]
        ]
        known = {code: meaning for code in unknown if (meaning := _direction_of(name, code))}
        is_open = len(known) < len(unknown)
        known |= {"CODE": "both"} if is_open else {}
        flags += [mapping(f"direction:{code}", meaning) for code, meaning in known.items()]
        text = f"Which values of {quoted(name)} mean forward, backward and both? {_listed(codes)}"
        return _asked(text, name, flags, is_open)

    def _turns(self, name: str, codes: Counter[str]) -> bool:
        meanings = {_direction_of(name, code) for code in codes}
        if self._header.table == "edge_traversal":
            return "backward" in meanings and not any(self._goes_on)
        if self._header.table == "closure" and "to_node" not in self._header.places:
            return False
        return bool(meanings & {"both", "backward"}) or (
            code_words.names_a_direction(name) and None in meanings
        )

    def _filled_if_undone(self, offer: Offer) -> Question | None:
        """Ask about a column that is filled only on cancelled rows, such as a cancellation's reason."""
        sample, name = offer.sample, offer.name
        is_sparse = 0 < len(sample.values) < len(sample.cells)
        if not is_sparse or code_words.meaning_of(name) not in self._undoing or self._map.leaves(name):
            return None
        if "outcome" in self._header.places and not self._on_completed_rows(offer.at[0]):
            return None
        text = f"Where {quoted(name)} is filled, the row may have been cancelled."
        return _asked(text, name, [("leave-out", f"{name}=*")], is_open=False)

    def _meanings(self, place: int, codes: Counter[str]) -> dict[str, str | None]:
        """What each code probably says: by its own words, by the column's name, or by how its moves went."""
        name = self._head.names[place]
        meanings = {code: code_words.meaning_of(code) for code in codes}
        by_name, flags = code_words.meaning_of(name), {code: _as_flag(code) for code in codes}
        fine = COMPLETED if "outcome" in self._header.shape.columns else "on"
        is_flag = None not in flags.values()
        is_partly_set = fine == COMPLETED and (False in flags.values() or self._has_blanks(place))
        if by_name in self._undoing and (is_flag or is_partly_set):
            return {code: fine if flags[code] is False else meanings[code] or by_name for code in codes}
        if is_flag and (
            by_name == fine == COMPLETED or words_of(name) & _IN_FORCE.get(self._header.table, {"valid"})
        ):
            return {code: fine if flags[code] else self._undoing[0] for code in codes}
        # If most edges have the state 0, then 0 does not mean off.
        if (
            code_words.names_a_status(name)
            and self._header.table == "edge"
            and 2 * codes["0"] <= codes.total()
        ):
            meanings |= {code: "on" if flag else "off" for code, flag in flags.items() if flag is not None}
        if fine == COMPLETED and None in meanings.values():
            meanings |= {
                code: told for code, told in self._by_moves(place).items() if meanings.get(code, "") is None
            }
            usual = codes.most_common(1)[0][0]
            if (
                meanings[usual] is None
                and COMPLETED not in meanings.values()
                and (len(codes) == 1 or not usual.strip("0"))
            ):
                meanings[usual] = COMPLETED
        return meanings

    def _by_moves(self, place: int) -> dict[str, str]:
        """Infer meanings if one code marks the normal moves and the others mark moves that were cut short."""
        cells = list(zip(self._column(place), self._is_cut_short, strict=True))
        whole, short = (
            Counter(cell for cell, is_short in cells if is_short == kind) for kind in (False, True)
        )
        failures = [code for code in short if short[code] > whole[code]]
        if not whole or not failures or not self._options.blanks.isdisjoint(failures):
            return {}
        ((usual, count),) = whole.most_common(1)
        if (
            count < max(2, _NEARLY_ALL * whole.total())
            or sum(map(short.__getitem__, failures)) < _NEARLY_ALL * short.total()
        ):
            return {}
        return {} if usual in failures else dict.fromkeys(failures, "aborted") | {usual: COMPLETED}

    @cached_property
    def _is_cut_short(self) -> list[bool]:
        """For each row: its move never started or was over far too soon, and the carrier did not go on."""
        header = self._header
        if not {"started_at", "completed_at"} <= header.places.keys():
            return [False] * len(self._head.coded.rows)
        starts, ends = (
            ColumnSample(self._column(header.sources(column)[-1])).moments
            for column in ("started_at", "completed_at")
        )
        lengths = [
            None if end is None else end - start if start is not None else 0
            for start, end in zip(starts, ends, strict=True)
        ]
        edges = list(
            zip(self._cells("from_node", "origin"), self._cells("to_node", "destination"), strict=True)
        )
        by_edge = defaultdict[tuple[str, str], list[float]](list)
        for edge, length in zip(edges, lengths, strict=True):
            by_edge[edge] += [length] if length else []
        overall = median(list(filter(None, lengths)) or [0])
        usual = {edge: median(found) if len(found) > 2 else overall for edge, found in by_edge.items()}
        return [
            length is not None and 0 <= length * _CUT_SHORT < usual[edge] and not goes_on
            for edge, length, goes_on in zip(edges, lengths, self._goes_on, strict=True)
        ]

    @cached_property
    def _goes_on(self) -> list[bool]:
        """For each row, whether another row of its command starts where it ends."""
        owners = self._cells("command_id", "carrier_id")
        starts = {*zip(owners, self._cells("from_node"), strict=True)}
        return [bool(end[1]) and end in starts for end in zip(owners, self._cells("to_node"), strict=True)]

    def _column(self, place: int) -> list[str]:
        return [row[place].strip() for row in self._head.coded.rows]

    def _cells(self, *columns: str) -> list[str]:
        """The cells of the first of these columns that the sheet has."""
        header = self._header
        column = next(filter(header.places.__contains__, columns), None)
        return [header.cell(row, header.places[column]) if column else "" for row in self._head.coded.rows]

    def _on_completed_rows(self, place: int) -> Counter[str]:
        return self._kept(
            place,
            Counter(
                cell
                for cell, code in zip(self._column(place), self._cells("outcome"), strict=True)
                if code in self._options.blanks or self._map.translate("outcome", code) == COMPLETED
            ),
        )

    def _placed(self, column: str) -> Counter[str]:
        return self._codes(self._header.places[column]) or Counter()

    def _codes(self, place: int) -> Counter[str] | None:
        codes = self._head.coded.counts.get(place)
        return None if codes is None else self._kept(place, codes)

    def _kept(self, place: int, codes: Counter[str]) -> Counter[str]:
        blanks, header = self._options.blanks, self._header
        return Counter(
            {
                code: rows
                for code, rows in codes.items()
                if code not in blanks and not header.leaves_out(place, code)
            }
        )

    def _has_blanks(self, place: int) -> bool:
        return not self._options.blanks.isdisjoint(self._head.coded.counts.get(place, ()))


def _asked(text: str, name: str, flags: list[Flag], is_open: bool) -> Question:
    gap = " In place of CODE, write each such value." * is_open
    return Question(f"{text}{gap} {_OR_IGNORE}", flags, [("ignore", name)] if is_open else flags)


def _listed(codes: Counter[str]) -> str:
    shown = ", ".join(
        f"{quoted(code)} ({plural(rows, 'row')})" for code, rows in codes.most_common(MOST_STATES)
    )
    return f"It has {shown}."


def _as_flag(code: str) -> bool | None:
    try:
        return IS_UP[code.lower()] if code.lower() in IS_UP else read_flag(code)
    except BadValue:
        return None


def _direction_of(name: str, code: str) -> str | None:
    # In map data, oneway=-1 means one way in the backward direction.
    if (yes := code_words.direction_of_yes(name)) and code != "-1" and (flag := _as_flag(code)) is not None:
        return yes if flag else "both" if yes == "forward" else "forward"
    meaning = code_words.meaning_of(code)
    return meaning if meaning in OUR_CODES["direction"] else None
