"""A file as sheets of text cells, whatever it was saved as. Each sheet can be read more than once."""

import bz2
import codecs
import gc
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from fabroute.jobs.importer.formats import archive
from fabroute.jobs.importer.formats.contents import Contents
from fabroute.jobs.importer.formats.delimiters import as_grid, find_layout, separator_of
from fabroute.jobs.importer.formats.encoding import LONG_LINE, MAX_LINE, detect_encoding
from fabroute.jobs.importer.formats.json_lines import object_rows
from fabroute.jobs.importer.formats.markup import table_rows
from fabroute.jobs.importer.formats.parquet import parquet_sheet
from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.formats.workbook import workbook_sheets
from fabroute.jobs.importer.shapes.header import HEADER_WITHIN
from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.storage.errors import FabrouteError

# Enough to spread numpy's cost for each call.
_BLOCK = 400_000
Unpack = Callable[[IO[bytes]], Any]
_PACKINGS: dict[str, tuple[bytes, Unpack]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_MOST_LAYERS = 2
_JSON = re.compile(r'\s*(?:(?:\[\s*)?\{\s*"[^"]*"\s*:|\[\s*[\["])')
_MARKUP = re.compile(
    r"\s*<(\?xml|!doctype|html|table|meta|head|body|div|style|workbook|log)\b", re.IGNORECASE
)
_ZIP, _PARQUET = (b"PK\x03\x04", b"PK\x05\x06"), (b"PAR1", b"PARE")
# A text file has a few of these at most, as separators or padding. Random bytes have all of them.
_CONTROLS = frozenset(map(chr, range(32)))
_MOST_CONTROLS = 12
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"SQLite format 3": "a SQLite database. Export the table as CSV",
    b"Rar!": "a RAR archive. Unpack it first",
    b"\x89PNG": "a picture. Export the table as CSV",
    b"\xff\xd8\xff": "a picture. Export the table as CSV",
    b"{\\rtf": "a word processor's document. Export the table as CSV",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
    b"%PDF": "a PDF. Export the table as CSV",
}


@contextmanager
def open_sheets(
    path: Path, encoding: str | None, site_map: SiteMap, contents: Contents | None = None
) -> Iterator[Iterable[Sheet]]:
    try:
        with ExitStack() as stack:
            opener = _Opener(stack, encoding, site_map, contents or Contents())
            raw: IO[bytes] = stack.enter_context(path.open("rb"))
            raw = raw if raw.seekable() else opener.spooled(raw)
            yield opener.sheets(raw, raw.seek(0, io.SEEK_END), None)
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise FabrouteError(f"the packed data is cut short or damaged ({error}). Copy it again.") from None
    except UnicodeError as error:
        raise FabrouteError(f"it is cut short, or in another encoding ({error}). Check --encoding.") from None
    except OSError as error:
        raise FabrouteError(f"{error.strerror or error}.") from None


class _Opener:
    def __init__(self, stack: ExitStack, encoding: str | None, site_map: SiteMap, contents: Contents) -> None:
        self._stack, self._encoding, self._site_map, self._contents = stack, encoding, site_map, contents

    def sheets(self, raw: IO[bytes], size: int, member: str | None) -> Iterable[Sheet]:
        """`member` is the file's name in an archive."""
        layers = _layers(raw)
        start = _from_start(raw, layers).read(512)
        for mark, advice in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise FabrouteError(f"it is {advice}.")
        if start[257:263] in (b"ustar\0", b"ustar "):
            raise FabrouteError("it is a tar archive. Unpack it first.")
        if not start.startswith((*_ZIP, *_PARQUET)):
            sheet = _text_sheet(raw, size, layers, self._encoding, self._site_map)
        elif layers:
            raise FabrouteError(
                f"it is a workbook, a zip archive or Parquet, packed with {layers[0]}. Unpack it first."
            )
        else:
            # These are read from their ends, which is slow within an archive.
            raw.seek(0)
            raw = raw if member is None else self.spooled(raw)
            if start.startswith(_ZIP):
                return self._zipped(raw, member)
            sheet = parquet_sheet(raw)
        sheet.name = member
        return [sheet]

    def spooled(self, stream: IO[bytes]) -> IO[bytes]:
        spool = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, spool)
        spool.seek(0)
        return spool

    def _zipped(self, raw: IO[bytes], member: str | None) -> Iterator[Sheet]:
        zipped = self._stack.enter_context(zipfile.ZipFile(raw))
        if archive.is_workbook(zipped):
            yield from workbook_sheets(raw, self._contents, "" if member is None else f"{member}/")
            return
        if member is not None:
            raise FabrouteError("it is an archive within an archive. Unpack the outer one first.")
        parts = archive.members(zipped)
        for part in parts:
            # A workbook is chosen by its sheets.
            is_book = part.filename.lower().endswith((".xlsx", ".xlsm"))
            if is_book or self._contents.takes(part.filename, archive.why_passed_over(part)):
                # The stream stays open as long as its sheet does, because a history is read again after the
                # other sheets.
                stream = zipped.open(part)
                try:
                    yield from self.sheets(stream, part.file_size, part.filename)
                except FabrouteError as error:
                    raise FabrouteError(f"{quoted(part.filename)} in it: {error}") from None
                # A sheet refers to itself, so its buffers would pile up until the collector next ran.
                gc.collect()
        if len(self._contents.passed_over) == len(parts) and all(map(archive.why_passed_over, parts)):
            raise archive.no_export()


def _layers(raw: IO[bytes]) -> list[str]:
    """How the file is packed, from the outside in. A download is now and then packed twice."""
    layers: list[str] = []
    while len(layers) < _MOST_LAYERS:
        start = _from_start(raw, layers).read(8)
        if not (
            packing := next((name for name, (mark, _) in _PACKINGS.items() if re.match(mark, start)), None)
        ):
            break
        layers.append(packing)
    return layers


def _from_start(raw: IO[bytes], layers: list[str]) -> IO[bytes]:
    raw.seek(0)
    for layer in layers:
        raw = _PACKINGS[layer][1](raw)
    return raw


def _text_sheet(raw: IO[bytes], size: int, layers: list[str], asked: str | None, site_map: SiteMap) -> Sheet:
    from_start = partial(_from_start, raw, layers)
    encoding = detect_encoding(from_start(), asked, site_map.their_names())

    def text_lines() -> Iterator[str]:
        return chain.from_iterable(map(lines_of, _blocks(from_start(), encoding.codec)))

    def lines_of(block: str) -> Iterable[str]:
        sheet.ends_mid_line = not block.endswith(("\n", "\r"))
        # A byte-order mark in mid-file is where two exports were joined.
        return io.StringIO(block.replace("\ufeff", ""), newline="")

    codec = encoding.codec.removesuffix("-sig")
    sheet = Sheet(
        name=None,
        form=", ".join([*layers, codec]),
        lines=lambda: split(text_lines()),
        share_read=lambda: raw.tell() / size,
        undecodable=encoding.doubt or f"it is not valid {codec}. Correct it, or pass the right --encoding",
        encoding_in_doubt=encoding.doubt is not None,
        codec=codec,
    )
    start = from_start().read(4096).decode(encoding.codec, "ignore").lstrip("\ufeff")
    if len(_CONTROLS.intersection(start)) > _MOST_CONTROLS:
        raise FabrouteError(
            "it is neither text nor a workbook. It may be encrypted, as by a program that protects "
            "documents, or damaged. Export it again."
        )
    if _JSON.match(start):
        sheet.lines = object_rows(text_lines)
        sheet.form += ", JSON Lines"
        return sheet
    if _MARKUP.match(start):
        sheet.lines = lambda: table_rows(_pieces(from_start(), encoding.codec))
        if next(sheet.lines(), None) is None:
            raise FabrouteError("it is a web page or XML with no table in it. Export the table as CSV.")
        sheet.form += ", a table in HTML or XML"
        return sheet
    layout, split = find_layout(list(islice(text_lines(), HEADER_WITHIN)), site_map)
    sheet.form += f", {layout}"
    if mark := separator_of(layout):
        sheet.grids = lambda skipped, width: (
            as_grid(block, mark, width) for block in _blocks(from_start(), encoding.codec, skipped)
        )
    return sheet


def _pieces(stream: IO[bytes], codec: str) -> Iterator[str]:
    return codecs.iterdecode(iter(partial(stream.read, _BLOCK), b""), codec, "surrogateescape")


def _blocks(stream: IO[bytes], codec: str, skipped_lines: int = 0) -> Iterator[str]:
    """Whole lines, a block at a time, so that an endless line is never held."""
    # Bytes that do not decode become surrogates, which only matter in a column that is loaded.
    text = io.TextIOWrapper(stream, codec, "surrogateescape", newline="")
    try:
        for _ in range(skipped_lines):
            text.readline()
        while block := text.read(_BLOCK):
            rest = text.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise FabrouteError(LONG_LINE)
            yield block + rest
    finally:
        # Else the wrapper would close the file, which is read again.
        if not stream.closed:
            text.detach()
