"""What was recorded of each release. Never edit or regenerate those files."""

import gzip
import json
import subprocess
from functools import cache
from pathlib import Path

from fabroute.storage.embedded.programs import program_folder

FOLDER = Path(__file__).parent


def numbers(version):
    return tuple(map(int, version.split(".")))


# Oldest first.
RELEASES = sorted((path.parent.name for path in FOLDER.glob("*/offered.json")), key=numbers)
OFFERED = {release: json.loads((FOLDER / release / "offered.json").read_text()) for release in RELEASES}
# The first release's list does not say.
FORMATS = {release: OFFERED[release].get("formats", {"schema": "0001", "model": 1}) for release in RELEASES}
COMMITS = {"0.1.0": "433703c", "0.2.0": "42bc23f"}


@cache
def recorded(release, name):
    return json.loads(gzip.decompress((FOLDER / release / f"{name}.json.gz").read_bytes()))


def restore_site(release, url):
    restore = [program_folder() / "psql", "-Xq", "--set=ON_ERROR_STOP=1", "--output=/dev/null", url]
    subprocess.run(
        restore, input=gzip.decompress((FOLDER / release / "site.sql.gz").read_bytes()), check=True
    )
