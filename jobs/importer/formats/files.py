"""A file as sheets of text cells, whatever it was saved as. Each sheet can be read more than once."""

import gzip
import io
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, cast

from fabroute.jobs.importer.formats.delimiters import find_layout
from fabroute.jobs.importer.formats.encoding import LONG_LINE, MAX_LINE, detect_encoding
from fabroute.jobs.importer.formats.sheet import Sheet
from fabroute.jobs.importer.formats.workbook import workbook_sheets
from fabroute.jobs.importer.shapes.header import HEADER_WITHIN
from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.storage.errors import FabrouteError

_BLOCK = 1 << 18
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"BZh9": "compressed with bzip2. Unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"%PDF": "a PDF. Export the table as CSV",
}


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
        return chain.from_iterable(map(lines_of, _blocks(from_start(), encoding.codec)))

    def lines_of(block: str) -> Iterable[str]:
        sheet.ends_mid_line = not block.endswith(("\n", "\r"))
        # A byte-order mark in mid-file is where two exports were joined.
        return io.StringIO(block.replace("\ufeff", ""), newline="")

    codec = encoding.codec.removesuffix("-sig")
    sheet = Sheet(
        name=None,
        form=f"{'gzip, ' * packed}{codec}",
        lines=lambda: split(text_lines()),
        share_read=lambda: raw.tell() / size,
        undecodable=encoding.doubt or f"it is not valid {codec}. Correct it, or pass the right --encoding",
        encoding_in_doubt=encoding.doubt is not None,
        codec=codec,
    )
    layout, split = find_layout(list(islice(text_lines(), HEADER_WITHIN)), site_map)
    sheet.form += f", {layout}"
    return sheet


def _blocks(stream: IO[bytes], codec: str) -> Iterator[str]:
    """Whole lines, a block at a time, so that an endless line is never held."""
    # Bytes that do not decode become surrogates, which only matter in a column that is loaded.
    text = io.TextIOWrapper(stream, codec, "surrogateescape", newline="")
    try:
        while block := text.read(_BLOCK):
            rest = text.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise FabrouteError(LONG_LINE)
            yield block + rest
    finally:
        # Else the wrapper would close the file, which is read again.
        if not stream.closed:
            text.detach()
