"""A model stored in any released format must still open, and give the scores that it gave then.

Never regenerate a released format's files. A new format adds a pair: the model, and a scene with its scores.
"""

import gzip
import json
from pathlib import Path

import pytest

from fabroute.server.routing.model import FORMAT_VERSION, Model
from fabroute.server.routing.records import Bucket, Command, Log, Traversal
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from tests.server.routing.scenes import state_of

FORMATS = Path(__file__).parent / "formats"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_released_format_still_gives_its_scores(version):
    model = Model.from_bytes((FORMATS / f"{version}.model").read_bytes())
    scene = json.loads(gzip.decompress((FORMATS / f"{version}.scene.json.gz").read_bytes()))
    log = Log(
        commands=list(map(Command._make, scene["commands"])),
        traversals=list(map(Traversal._make, scene["traversals"])),
        buckets=list(map(Bucket._make, scene["buckets"])),
    )
    scores = Router(model, PolicySettings()).score(
        Request(**scene["request"]), state_of(log, model.reference)
    )
    assert scores
    for score, expected in zip(scores, scene["scores"], strict=True):
        for name, value in expected.items():
            assert getattr(score, name) == pytest.approx(value), name
