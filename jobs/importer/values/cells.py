"""One cell's text as an id, a number, a flag or a path."""

import csv
import math
import re
import unicodedata

from fabroute.jobs.importer.formats.sheet import BadValue
from fabroute.jobs.importer.options import DecimalMark
from fabroute.jobs.importer.times.lengths import seconds_in

MAX_TEXT = 256
MAX_PATH = 10_000
IS_UP = {"up": True, "down": False}

_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]+)?E\+[0-9]{2}")
_SPREADSHEET_ERRORS = frozenset(("#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"))
_KEPT_AS_TEXT = re.compile(r'="([^"]*)"')
_DECOMPOSED = re.compile("[\u0300-\u036f\u1160-\u11ff\u3099\u309a]")
_UNDECODED = re.compile("[\ud800-\udfff]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = {
    DecimalMark.POINT: re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[,' ][0-9]{3})+(?:\.[0-9]*)?"),
    DecimalMark.COMMA: re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[.' ][0-9]{3})+(?:,[0-9]*)?"),
}
_FLAGS = {
    **dict.fromkeys(
        ("true", "t", "yes", "y", "on", "1", "1.0", "-1", "enabled", "enable", "active", "是", "○"), True
    ),
    **dict.fromkeys(
        ("false", "f", "no", "n", "off", "0", "0.0", "disabled", "disable", "inactive", "否", "×"), False
    ),
}


class Undecoded(BadValue):
    """The cell has bytes that could not be decoded. `Sheet.undecodable` holds the explanation."""


def read_text(value: str) -> str:
    if _UNDECODED.search(value):
        raise Undecoded
    if wrapped := _KEPT_AS_TEXT.fullmatch(value):
        value = wrapped[1]
    value = value.rstrip("\0").strip()
    if len(value) > MAX_TEXT:
        raise BadValue(f"is longer than {MAX_TEXT} characters")
    if "\0" in value:
        raise BadValue("holds a NUL character")
    if _ROUNDED.fullmatch(value):
        raise BadValue("is an id that a spreadsheet has rounded. Export it again with the column as text")
    if value in _SPREADSHEET_ERRORS:
        raise BadValue("is a spreadsheet's error")
    # Composing every name would also swap some Korean and Japanese characters for look-alikes.
    return unicodedata.normalize("NFC", value) if _DECOMPOSED.search(value) else value


def read_number(value: str, mark: DecimalMark) -> float:
    text = (
        value if value.isascii() else unicodedata.normalize("NFKC", value).replace("−", "-").replace("’", "'")
    )
    if _GROUPED[mark].fullmatch(text):
        text = re.sub("[.' ]" if mark == DecimalMark.COMMA else "[,' ]", "", text)
    if mark == DecimalMark.COMMA:
        text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        if text.lower() in ("true", "false"):
            return float(_FLAGS[text.lower()])
        raise BadValue("is not a number")
    if not math.isfinite(number := float(text)):
        raise BadValue("is too large")
    return number


def read_whole(value: str, bits: int) -> int:
    if value.isascii() and value.isdigit() and len(value) < 30:
        whole = int(value)
    else:
        if re.fullmatch(r"[1-9][0-9]{0,2},000", value):
            raise BadValue("may be a decimal or a thousand. Write it with digits only")
        grouped = _GROUPED[DecimalMark.POINT].fullmatch(value)
        number = read_number(value, DecimalMark.COMMA if "," in value and not grouped else DecimalMark.POINT)
        if not number.is_integer() or abs(number) >= 2**53:
            raise BadValue("is not a whole number")
        whole = int(number)
    if abs(whole) >= 2 ** (bits - 1):
        raise BadValue("is too large")
    return whole


def read_seconds(value: str, mark: DecimalMark, unit: float) -> float:
    """Read a duration in seconds. A number with no unit is multiplied by `unit`."""
    seconds = seconds_in(value)
    if seconds is None and re.fullmatch("[0-9]+:[0-9]+", value):
        raise BadValue("may be hours and minutes, or minutes and seconds. Write it as 00:01:30")
    return read_number(value, mark) * unit if seconds is None else seconds


def read_flag(value: str) -> bool:
    if value.lower() not in _FLAGS:
        raise BadValue("is neither true nor false")
    return _FLAGS[value.lower()]


def split_path(value: str) -> list[str]:
    """The nodes as written; `read_text` is still to be applied to each."""
    if value[0] + value[-1] in ("{}", "[]") and not _is_arrowed(value):
        inner = value[1:-1].replace("\n", " ").replace("\r", " ")
        quote = "'" if inner.lstrip().startswith("'") else '"'
        nodes = next(csv.reader([inner], quotechar=quote, escapechar="\\", skipinitialspace=True), [])
    else:
        marks = ("-->", "->", "=>", ">>", ">", "→", "＞", ",", "，", ";", "|")
        arrows = value.count(">")
        mark = next(
            (m for m in marks if m in value and (">" not in m or value.count(m) * m.count(">") == arrows)),
            ">",
        )
        nodes = value.split(mark)
    if len(nodes) > MAX_PATH:
        raise BadValue(f"has more than {MAX_PATH:,} nodes")
    return nodes


def _is_arrowed(value: str) -> bool:
    return ">" in value and "," not in value and '"' not in value
