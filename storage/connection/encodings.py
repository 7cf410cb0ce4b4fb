"""Support for databases that are not UTF8. Invalid bytes and unsupported characters are escaped.

A row with an invalid byte is read as `LOT<0xA4>`, and a character that LATIN1 lacks is stored as `<U+642C>`.
Distinct ids stay distinct, and no statement fails because of them.
"""

import codecs
import json
import re
from contextlib import suppress
from functools import cache
from typing import Any

import psycopg
from psycopg.abc import AdaptContext, Buffer
from psycopg.adapt import Dumper, Loader
from psycopg.postgres import types
from psycopg.pq import Format
from psycopg.types.json import Json, Jsonb
from sqlalchemy import Connection, text

from fabroute.storage.errors import FabrouteError

# Every byte of these has a character. In the others, PostgreSQL stores bytes that it then refuses to send.
_COMPLETE = re.compile(r"UTF8|SQL_ASCII|LATIN([124-9]|10)|ISO_8859_5|KOI8[RU]|WIN(866|1256)")
# Where Python's name differs. Big5 is the part of EUC_TW that is in common use.
_CODECS = {"KOI8R": "koi8_r", "KOI8U": "koi8_u", "EUC_CN": "gb2312", "EUC_TW": "big5"}
_SPELLED_BYTE = re.compile(rb"<0x([89A-F][0-9A-F])>")
_SPELLED_CHARACTER = re.compile(r"<U\+((?:10|[1-9A-F])?[0-9A-F]{4})>")


def encoding_problem(encoding: str) -> str | None:
    """Why a database with this `server_encoding` cannot be relied on, and the fix. None if it can."""
    if _COMPLETE.fullmatch(encoding):
        return None
    return (
        f"The database's encoding is {encoding}, in which one stray byte can make a whole table unreadable. "
        "Use a database made with CREATE DATABASE ... ENCODING 'UTF8' TEMPLATE template0."
    )


# The same check, for a script.
REQUIRE_USABLE_ENCODING = f"""DO $$ BEGIN
    IF current_setting('server_encoding') !~ '^({_COMPLETE.pattern})$' THEN
        RAISE '{str(encoding_problem("%")).replace("'", "''")}', current_setting('server_encoding');
    END IF;
END $$"""


def require_usable_encoding(connection: Connection) -> None:
    if problem := encoding_problem(connection.scalar(text("SHOW server_encoding"))):
        raise FabrouteError(problem)


class Spelling:
    """Text to and from the bytes of a UTF8 database."""

    def encode(self, given: str) -> bytes:
        return given.encode()

    def decode(self, data: bytes) -> str:
        return data.decode()


class _AnyBytes(Spelling):
    """SQL_ASCII, read with no check by the server."""

    def encode(self, given: str) -> bytes:
        return _SPELLED_BYTE.sub(lambda found: bytes([int(found[1], 16)]), given.encode())

    def decode(self, data: bytes) -> str:
        return data.decode(errors="fabroute.spell")


class _FewCharacters(Spelling):
    """The server converts to and from UTF-8, and refuses a character that its encoding lacks."""

    def __init__(self, codec: str) -> None:
        self._codec = codec

    def encode(self, given: str) -> bytes:
        if given.isascii():
            return given.encode()
        return given.encode(self._codec, "fabroute.spell").decode(self._codec).encode()

    def decode(self, data: bytes) -> str:
        return _SPELLED_CHARACTER.sub(self._character, data.decode())

    def _character(self, spelled: re.Match[str]) -> str:
        with suppress(UnicodeError):
            character = chr(int(spelled[1], 16)).encode().decode()
            if self.encode(character) == spelled[0].encode():
                return character
        return spelled[0]


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError | UnicodeEncodeError)
    odd = error.object[error.start : error.end]
    spelled = (f"<0x{each:02X}>" if isinstance(each, int) else f"<U+{ord(each):04X}>" for each in odd)
    return "".join(spelled), error.end


codecs.register_error("fabroute.spell", _spell)


def spelling_of(connection: psycopg.Connection[Any]) -> Spelling:
    return _spelling(server_encoding(connection))


def server_encoding(connection: psycopg.Connection[Any]) -> str:
    return (connection.pgconn.parameter_status(b"server_encoding") or b"UTF8").decode()


@cache
def _spelling(encoding: str) -> Spelling:
    if encoding == "UTF8":
        return Spelling()
    if encoding == "SQL_ASCII":
        return _AnyBytes()
    return _FewCharacters(_CODECS.get(encoding, encoding.replace("WIN", "cp")))


def adapt_text(connection: psycopg.Connection[Any]) -> None:
    """Have the connection's parameters and results follow its database's spelling."""
    if server_encoding(connection) == "UTF8":
        return
    adapters = connection.adapters
    for name in (0, "text", "varchar", "bpchar", "name", '"char"'):
        adapters.register_loader(name, _TextLoader)
    for name in ("json", "jsonb"):
        adapters.register_loader(name, _JsonLoader)
    for kind, dumper in (
        (str, _BinaryTextDumper),
        (str, _TextDumper),
        (Json, _JsonDumper),
        (Jsonb, _JsonbDumper),
    ):
        adapters.register_dumper(kind, dumper)


class _TextLoader(Loader):
    def __init__(self, oid: int, context: AdaptContext | None = None) -> None:
        super().__init__(oid, context)
        assert isinstance(self.connection, psycopg.Connection)
        self._decode = spelling_of(self.connection).decode

    def load(self, data: Buffer) -> Any:
        return self._decode(bytes(data))


class _JsonLoader(_TextLoader):
    def load(self, data: Buffer) -> Any:
        return json.loads(super().load(data))


class _TextDumper(Dumper):
    def __init__(self, cls: type, context: AdaptContext | None = None) -> None:
        super().__init__(cls, context)
        assert isinstance(self.connection, psycopg.Connection)
        self._encode = spelling_of(self.connection).encode

    def dump(self, obj: Any) -> bytes:
        if "\0" in obj:
            raise psycopg.DataError("PostgreSQL text cannot hold a NUL character")
        return self._encode(obj)


class _BinaryTextDumper(_TextDumper):
    format = Format.BINARY
    oid = types["text"].oid


class _JsonDumper(_TextDumper):
    oid = types["json"].oid

    def dump(self, obj: Any) -> bytes:
        # The server would have to convert a \u escape itself.
        return super().dump(json.dumps(obj.obj, ensure_ascii=False))


class _JsonbDumper(_JsonDumper):
    oid = types["jsonb"].oid
