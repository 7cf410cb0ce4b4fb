"""Parquet files, read a few rows at a time by pyarrow. That library is large, so it is an extra."""

from collections.abc import Iterator
from typing import IO, Any

from fabroute.jobs.importer.formats.sheet import Line, Sheet, as_text
from fabroute.storage.errors import FabrouteError

_BATCH_CELLS = 20_000
_BUFFER = 1 << 16


def parquet_sheet(raw: IO[bytes]) -> Sheet:
    try:
        import pyarrow
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise FabrouteError(
            "it is a Parquet file, which needs pyarrow. Run `pip install 'fabroute[parquet]'`, "
            "or export the table as CSV."
        ) from None
    share = 0.0

    def texts(column: Any, is_utc: bool) -> list[str]:
        # Python's own times cannot hold nanoseconds.
        if pyarrow.types.is_timestamp(column.type):
            column = column.cast(pyarrow.timestamp("us", "UTC" if is_utc else column.type.tz), safe=False)
        if pyarrow.types.is_date(column.type):
            column = column.cast(pyarrow.string())
        return list(map(as_text, column.to_pylist()))

    def lines() -> Iterator[Line]:
        nonlocal share
        try:
            file = ParquetFile(raw, buffer_size=_BUFFER, pre_buffer=False)
            names, number = file.schema_arrow.names, 0
            # Spark and Hive write their times in this old form, in UTC, and do not say so.
            old = {column.path for column in file.schema if column.physical_type == "INT96"}
            yield 0, names, None
            for batch in file.iter_batches(1 + _BATCH_CELLS // max(1, len(names)), use_threads=False):
                for row in zip(*map(texts, batch.columns, map(old.__contains__, names)), strict=True):
                    number += 1
                    yield number, list(row), None
                share = number / file.metadata.num_rows
        except (pyarrow.ArrowException, OSError, OverflowError, ValueError) as error:
            raise FabrouteError(
                f"the Parquet file is cut short, encrypted or damaged ({error}). Export it again."
            ) from None

    return Sheet(None, "Parquet", lines, lambda: share)
