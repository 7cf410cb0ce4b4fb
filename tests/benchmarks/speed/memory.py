"""An import's peak memory in each format and shape: level at ten times the rows, or held to a limit."""

import tempfile
import zipfile
from collections.abc import Callable
from itertools import repeat
from pathlib import Path

from fabroute.jobs.importer.formats.workbook import MAX_UNPACKED
from fabroute.jobs.importer.shapes.conversion import MOST_ROWS_AN_OWNER
from tests.benchmarks.speed import exports
from tests.benchmarks.speed.results import Results
from tests.benchmarks.speed.sites import Cost, Sites, note, run_command

_ROWS = (20_000, 200_000)
# Most of the peak is the libraries, so a wide margin would hide growth.
_LEVEL = 1.2
_QUICK_SECONDS = 5


def memory(sites: Sites, results: Results) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "export")
        _growth(sites, results, path)
        _refusals(sites, results, path)


def _growth(sites: Sites, results: Results, path: Path) -> None:
    def measure(name: str, write: Callable, shape: str) -> tuple[str, float, float]:
        note(f"Importing {name}")
        peaks = []
        for rows in _ROWS:
            write(path, exports.rows_of(shape, rows))
            peaks.append(_import(sites, path).megabytes)
        return f"Memory of `import`, {_ROWS[0]:,} and {_ROWS[1]:,} rows: {name}", *peaks

    streamed = [(name, write, "traversals") for name, write in exports.TEXT_FORMATS.items()]
    streamed += [(f"CSV of {shape}", exports.write_text, shape) for shape in exports.SHAPES]
    for case in streamed:
        name, small, large = measure(*case)
        results.add(name, f"{small:.0f} and {large:.0f} MB", "level", large <= _LEVEL * small)

    name, small, large = measure("xlsx", exports.write_workbook, "traversals")
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
    at_limit = large + (large - small) / (1 - _ROWS[0] / _ROWS[1]) * (MAX_UNPACKED / unpacked - 1)
    results.add(name, f"{small:.0f} and {large:.0f} MB, so about {at_limit:,.0f} MB at its limit")


def _refusals(sites: Sites, results: Results, path: Path) -> None:
    def refuse(name: str, saying: str) -> None:
        cost = _import(sites, path, saying)
        results.add(
            f"`import` refuses {name}",
            f"in {cost.seconds:.1f} s and {cost.megabytes:.0f} MB",
            f"within {_QUICK_SECONDS} s",
            cost.seconds <= _QUICK_SECONDS,
        )

    note("Importing what is too large")
    block = b"".join(exports.sheet_row(*row) for row in enumerate(exports.rows_of("traversals", 2000), 1))
    exports.write_sheet(path, repeat(block, MAX_UNPACKED // len(block) + 1))
    refuse("a workbook that unpacks to too much", "too large")
    far_corner = b'<row r="1000000"><c r="ZZ1000000"><v>1</v></c></row>'
    exports.write_sheet(path, [block, far_corner])
    refuse("a workbook that spans too many cells", "spans more than")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export.csv", b"node_id\n" + b"A\n" * 50_000_000)
    refuse("a zip archive that unpacks to too much", "too large")
    path.write_bytes(b"\xd0\xcf\x11\xe0" + block * 100)
    refuse("a binary .xls", "Save it as")
    exports.write_text(path, exports.rows_of("legs", MOST_ROWS_AN_OWNER + 1, carriers=1))
    refuse(f"over {MOST_ROWS_AN_OWNER:,} legs of one carrier", "rows belong to")


def _import(sites: Sites, path: Path, saying: str | None = None) -> Cost:
    with sites.scratch() as url:
        return run_command(url, "import", path, saying=saying)
