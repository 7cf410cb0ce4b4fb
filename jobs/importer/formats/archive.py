"""Zip archives. Each member is unpacked as it is read, so memory does not grow with its size."""

import zipfile
from collections.abc import Sequence

from fabroute.jobs.importer.formats.contents import SUFFIXES, is_export, is_hidden
from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.storage.errors import FabrouteError

# An archive loads in one transaction, and PostgreSQL holds locks for each member until that ends.
MAX_MEMBERS = 200
# Real tables pack ten or twenty to one.
_MAX_PACKING = 200
_ALWAYS_SMALL = 20 << 20
_ENCRYPTED = 0x1


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def unpacks_too_far(parts: Sequence[zipfile.ZipInfo]) -> bool:
    unpacked, packed = sum(part.file_size for part in parts), sum(part.compress_size for part in parts)
    return unpacked > max(_ALWAYS_SMALL, _MAX_PACKING * packed)


def members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Its files in the order of their names, which for dated exports is the order of time."""
    found = [part for part in archive.infolist() if not part.is_dir() and not is_hidden(base_name(part))]
    if len(found) > MAX_MEMBERS:
        raise FabrouteError(
            f"the archive holds more than {MAX_MEMBERS} files. Unpack it, and import the folder."
        )
    if unpacks_too_far(found):
        raise FabrouteError(
            f"the archive unpacks to more than {_MAX_PACKING} times its size, which is too large. "
            "If it is an export, unpack it first."
        )
    for part in found:
        if part.flag_bits & _ENCRYPTED:
            raise FabrouteError(f"{quoted(part.filename)} in it needs a password. Unpack the archive first.")
        # Python unpacks the other methods with no limit on memory.
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FabrouteError(
                f"{quoted(part.filename)} in it is packed by an unusual method. Unpack the archive first."
            )
    return sorted(found, key=lambda part: part.filename)


def why_passed_over(part: zipfile.ZipInfo) -> str | None:
    return None if is_export(base_name(part)) else "its name does not look like a data file's"


def no_export() -> FabrouteError:
    return FabrouteError(
        f"it is a zip archive, but no name in it ends in {', '.join(SUFFIXES)}. "
        "If it is a spreadsheet, save it as .xlsx or CSV. Else name a file in it with --sheet."
    )


def base_name(part: zipfile.ZipInfo) -> str:
    return part.filename.replace("\\", "/").rpartition("/")[2]
