"""A set of candidate paths as edge numbers."""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import Ints


class Paths(NamedTuple):
    """Path `p` is `edges[bounds[p] : bounds[p + 1]]`. Features and predictions have a row for each entry."""

    edges: Ints
    bounds: Ints

    @classmethod
    def of(cls, paths: Sequence[Sequence[int]]) -> Self:
        bounds = np.fromiter(accumulate(map(len, paths), initial=0), np.int64)
        return cls(np.fromiter(chain.from_iterable(paths), np.int64), bounds)
