"""Detecting a text file's encoding. If several encodings fit, the user is asked."""

import codecs
import re
import unicodedata
from collections.abc import Collection
from typing import IO, NamedTuple

from fabroute.jobs.importer.shapes.mapping import plain
from fabroute.storage.errors import FabrouteError

MAX_LINE = 1 << 20
LONG_LINE = f"a line is longer than {MAX_LINE:,} characters, so this is not a table of logs"

_SAMPLE_WORDS = 20_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = {"gbk": "gbk", "big5": "cp950", "cp949": "cp949", "shift-jis": "cp932", "cp1252": "cp1252"}
# Windows writes these supersets under the plain names.
_SUPERSETS = {"gb2312": "gb18030", "gbk": "gb18030", "big5": "cp950", "euc_kr": "cp949", "shift_jis": "cp932"}
# In every code page, a character starts with a high byte and has no byte below "0".
_WORD = re.compile(rb"[\x80-\xff]+(?:[\x30-\x7f][\x80-\xff]+)*[\x30-\x7f]?")
_WESTERN = re.compile("[\0-\x7fÀ-ÿŒœŠšŽž\xa0°µ±²³§·€£©®™«»–—‘’“”„…]*")
_UNLIKELY_RUN = re.compile("[^\0-\x7f]{3}|[ÐÞðþ×÷][^\0-\x7f]|[^\0-\x7f][ÐÞðþ×÷]")
_RUSSIAN = re.compile("[А-яЁё]{3}")
_EUROPEAN = re.compile("[\xa0°µ±²³§·À-ſΑ-ωЁ-ё\u0300-\u030c]")


class Encoding(NamedTuple):
    codec: str
    # The error to raise if a loaded cell is not ASCII. It is set when the encoding is uncertain.
    doubt: str | None = None


def codec_named(name: str) -> str:
    try:
        codec = codecs.lookup(name).name
        "".encode(codec)
    except (LookupError, ValueError):
        raise FabrouteError(
            f"--encoding {name!r} is not known. Try utf-8, utf-16, {', '.join(_CODE_PAGES)}."
        ) from None
    return _SUPERSETS.get(codec, codec)


def detect_encoding(stream: IO[bytes], asked: str | None, expected: Collection[str]) -> Encoding:
    """`expected` holds names from the user's mapping. An encoding that produces them is preferred."""
    head = stream.read(4096)
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return Encoding(codec)
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return Encoding("utf-16-be" if even > odd else "utf-16-le")
    if asked and asked.startswith(("utf-16", "utf-32")):
        return Encoding(asked if asked.endswith("e") else f"{asked}-le")

    stream.seek(0)
    words = _foreign_words(stream)
    as_utf8 = [text for word in words if (text := _decoded(word, "utf-8")) is not None]
    all_utf8 = len(as_utf8) == len(words)
    # Short pairs of bytes are now and then valid UTF-8 by chance; longer sequences are not.
    long_letters = sum(letter >= "\u0800" for letter in set("".join(as_utf8)))
    if asked:
        text = _decoded(b" ".join(words), asked)
        one_byte = text is not None and len(text) == len(b" ".join(words))
        # One option serves a whole folder, some of whose files may be UTF-8.
        if words and all_utf8 and asked != "utf-8" and (long_letters > 1 or one_byte or text is None):
            return Encoding("utf-8")
        return Encoding(asked)
    if all_utf8 and (not words or long_letters or any(map(_EUROPEAN.search, as_utf8))):
        return Encoding("utf-8")
    if not all_utf8 and len(as_utf8) * 2 >= len(words):
        return Encoding(
            "ascii", "the file mixes UTF-8 with another encoding. Correct it, or pass --encoding NAME"
        )
    return _code_page(words, expected)


def _foreign_words(stream: IO[bytes]) -> list[bytes]:
    """The file's distinct runs of bytes that are not plain ASCII."""
    words: dict[bytes, None] = {}
    while len(words) < _SAMPLE_WORDS and (block := stream.read(MAX_LINE)):
        if len(block) == MAX_LINE and b"\n" not in block and b"\r" not in block:
            raise FabrouteError(LONG_LINE)
        block += stream.readline(MAX_LINE)
        if not block.isascii():
            words |= dict.fromkeys(_WORD.findall(block))
    return list(words)


def _code_page(words: list[bytes], expected: Collection[str]) -> Encoding:
    sample = b" ".join(words)
    codecs_by_name = {"utf-8": "utf-8", **_CODE_PAGES, "cp1251": "cp1251"}
    readings = {name: text for name, codec in codecs_by_name.items() if (text := _decoded(sample, codec))}
    likely = [name for name, text in readings.items() if _is_plausible(name, text)]
    foreign = re.findall("[^\0-\x7f]{2,}", " ".join(expected))
    named = [name for name, text in readings.items() if any(word in plain(text) for word in foreign)]
    if len(named) == 1:
        likely = named
    if len(likely) == 1 and (likely == named or likely != ["cp1251"]):
        return Encoding(codecs_by_name[likely[0]])
    choices = "; ".join(f"{name} reads {readings[name][:24]!r}" for name in likely or readings)
    return Encoding(
        "ascii", f"the file's encoding is in doubt ({choices or 'none fits'}). Pass --encoding NAME"
    )


def _is_plausible(name: str, text: str) -> bool:
    if name == "cp1252":
        return bool(_WESTERN.fullmatch(text)) and not _UNLIKELY_RUN.search(text)
    if name == "cp1251":
        return bool(_RUSSIAN.search(text))
    return not any(
        unicodedata.category(letter) in ("Co", "Cn") or "\x80" <= letter <= "\x9f" for letter in set(text)
    )


def _decoded(data: bytes, codec: str) -> str | None:
    try:
        return data.decode(codec)
    except UnicodeDecodeError:
        return None
