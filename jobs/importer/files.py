"""A file as sheets of text cells, whatever it was saved as. Each sheet can be read more than once."""

import csv
import gzip
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, cast

from fabroute.jobs.importer.encoding import LONG_LINE, MAX_LINE, detect_encoding
from fabroute.jobs.importer.header import HEADER_WITHIN, header_score
from fabroute.jobs.importer.mapping import SiteMap
from fabroute.jobs.importer.sheet import Line, Sheet
from fabroute.jobs.importer.workbook import workbook_sheets
from fabroute.storage.errors import FabrouteError

_BLOCK = 1 << 18
_SEPARATORS = ",\t;|^~\x1f\x01: "
_SEPARATOR_NAMES = {",": "commas", "\t": "tabs", ";": "semicolons", " ": "spaces"}
_UNDERLINE = re.compile(r"-+(?: +-+)+\s*")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"BZh9": "compressed with bzip2. Unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"%PDF": "a PDF. Export the table as CSV",
}

Splitter = Callable[[Iterable[str]], Iterator[Line]]


@contextmanager
def open_sheets(path: Path, encoding: str | None, site_map: SiteMap) -> Iterator[Iterable[Sheet]]:
    try:
        with _seekable(path) as raw:
            start = raw.read(8)
            for mark, advice in _OTHER_FORMATS.items():
                if start.startswith(mark):
                    raise FabrouteError(f"it is {advice}.")
            if start.startswith(b"PK\x03\x04"):
                yield workbook_sheets(raw)
            else:
                yield [_text_sheet(raw, start.startswith(b"\x1f\x8b"), encoding, site_map)]
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise FabrouteError(f"the gzip data is cut short or damaged ({error}). Copy it again.") from None
    except UnicodeError as error:
        raise FabrouteError(f"it is cut short, or in another encoding ({error}). Check --encoding.") from None
    except OSError as error:
        raise FabrouteError(f"{error.strerror or error}.") from None


@contextmanager
def _seekable(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as raw:
        if raw.seekable():
            yield raw
            return
        with tempfile.TemporaryFile() as spool:
            shutil.copyfileobj(raw, spool)
            spool.seek(0)
            yield spool


def _text_sheet(raw: IO[bytes], packed: bool, asked: str | None, site_map: SiteMap) -> Sheet:
    size = raw.seek(0, io.SEEK_END)

    def from_start() -> IO[bytes]:
        raw.seek(0)
        return cast(IO[bytes], gzip.GzipFile(fileobj=raw, mode="rb")) if packed else raw

    encoding = detect_encoding(from_start(), asked, site_map.their_names())

    def text_lines() -> Iterator[str]:
        return chain.from_iterable(_blocks(from_start(), encoding.codec))

    layout, split = _layout(list(islice(text_lines(), HEADER_WITHIN)), site_map)
    return Sheet(
        name=None,
        form=f"{'gzip, ' * packed}{encoding.codec.removesuffix('-sig')}, {layout}",
        lines=lambda: split(text_lines()),
        share_read=lambda: raw.tell() / size,
        undecodable=encoding.doubt or f"it is not valid {encoding.codec}. Pass the right --encoding",
    )


def _blocks(stream: IO[bytes], codec: str) -> Iterator[Iterable[str]]:
    """Whole lines, a block at a time, so that an endless line is never held."""
    # Bytes that do not decode become surrogates, which only matter in a column that is loaded.
    text = io.TextIOWrapper(stream, codec, "surrogateescape", newline="")
    try:
        while block := text.read(_BLOCK):
            rest = text.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise FabrouteError(LONG_LINE)
            # A byte-order mark in mid-file is where two exports were joined.
            yield io.StringIO((block + rest).replace("\ufeff", ""), newline="")
    finally:
        if not stream.closed:
            text.detach()


def _layout(head: list[str], site_map: SiteMap) -> tuple[str, Splitter]:
    """The way of cutting lines into cells that gives the most convincing header."""
    layouts = {
        f"separated by {_SEPARATOR_NAMES.get(mark, repr(mark))}": _separated_by(mark) for mark in _SEPARATORS
    }
    if underline := next(filter(_UNDERLINE.fullmatch, head), None):
        layouts = {"fixed-width columns": _fixed_width(underline), **layouts}

    def score(name: str) -> tuple[int, bool, int]:
        rows = (cells for line in head for _, cells, _ in layouts[name]([line[:20_000]]))
        known, names = max((header_score(cells, site_map) for cells in rows), default=(0, 0))
        return known, names > 1 and not name.endswith(("spaces", "':'")), names

    best = max(layouts, key=score)
    return best, layouts[best]


def _separated_by(mark: str) -> Splitter:
    def split(lines: Iterable[str]) -> Iterator[Line]:
        reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
        ended = 0
        try:
            for cells in reader:
                began, ended = ended + 1, reader.line_num
                yield began, cells, None if began == ended else _runaway_quote(cells, mark, ended)
        except csv.Error:
            raise FabrouteError(
                f"line {ended + 1}: a cell is longer than {csv.field_size_limit():,} characters. "
                "Look for a quote that is never closed."
            ) from None

    return split


def _runaway_quote(cells: list[str], mark: str, ended: int) -> str | None:
    """A quoted cell may hold line breaks, but not what look like further rows."""
    if any(cell.count(mark) >= max(2, len(cells) - 1) for cell in cells if "\n" in cell or "\r" in cell):
        return f"a quote opens here and is not closed, so the row swallows all up to line {ended}"
    return None


def _fixed_width(underline: str) -> Splitter:
    """SQL tools underline each column's name for the column's whole width."""
    starts = [run.start() for run in re.finditer("-+", underline)]
    spans = [slice(start, end) for start, end in zip(starts, [*starts[1:], None], strict=True)]

    def split(lines: Iterable[str]) -> Iterator[Line]:
        for number, line in enumerate(lines, 1):
            aligned = not any(line[start - 1 : start].strip() for start in starts[1:])
            yield number, [line[span] for span in spans] if aligned else [line], None

    return split
