"""The site's routes as each `--control usual` trial stored them at its start."""

import json
from collections.abc import Iterable

from fabroute.server.live.trial_arms import USUAL, Trial, control_of
from fabroute.server.routing.network.habits.usual_routes import SiteRoute, SiteRoutes, by_flow
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.trials import STORED_ROUTES


class FrozenRoutes:
    """A trial's routes are large and never change, so they are read only once."""

    def __init__(self) -> None:
        self._routes: dict[tuple[int, int, int], SiteRoutes | None] = {}

    def read(self, link: BoundedConnection, trials: Iterable[Trial]) -> None:
        for trial in trials:
            if control_of(trial) == USUAL and _key(trial) not in self._routes:
                rows = json.loads(link.value(STORED_ROUTES, (trial.trial_id,), patient=True) or "null")
                self._routes[_key(trial)] = None if rows is None else by_flow(map(SiteRoute._make, rows))

    def of(self, trial: Trial) -> SiteRoutes | None:
        """None for a trial from before release 0.3.0, which stored none."""
        return self._routes.get(_key(trial))


def _key(trial: Trial) -> tuple[int, int, int]:
    """After a restore, the same id can belong to another trial."""
    return trial.trial_id, trial.starts_at, trial.seed
