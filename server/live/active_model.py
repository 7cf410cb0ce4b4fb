"""The active model, combined with the site's current layout.

When the model or the layout changes, the new combination is loaded in the background. It replaces the old one
when it is ready.
"""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from sqlalchemy import Engine

from fabroute.server.observability.logs import fields
from fabroute.server.routing.model import Model
from fabroute.server.routing.records import DeclaredEdge, Device, Node, SiteLayout
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.connection.database import describe_failure
from fabroute.storage.models import model_content
from fabroute.storage.reads.layout import read_layout

NONE_BUILT = "There is no model yet. Build one with `fabroute rebuild`."
STILL_LOADING = "The model is still being loaded."
_RETRY_SECONDS = 2
# Reloading a broken model slows every call and seldom helps, so it is retried only rarely.
_BAD_MODEL_RETRY_SECONDS = 60
_FIRST_LOAD_SECONDS = 120
_WAITING_SECONDS = 0.2
_LAYOUT_EVERY_SECONDS = 2

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LoadedModel:
    model_id: str
    checksum: str
    model: Model
    router: Router
    # The fingerprint of the layout that the model was combined with.
    layout: str | None = None


class ActiveModel:
    """Only one thread may call `follow`, and `loaded` changes only during that call."""

    def __init__(
        self, engine: Engine, policy: PolicySettings, while_waiting: Callable[[], object] = lambda: None
    ) -> None:
        self._while_waiting = while_waiting
        self._engine = engine
        self._policy = policy
        # Only the loader's thread uses this connection.
        self._link = BoundedConnection(engine)
        self._closed = False
        self.loaded: LoadedModel | None = None
        # Why nothing is loaded.
        self.absence = NONE_BUILT
        self._loader: threading.Thread | None = None
        self._ready: LoadedModel | None = None
        self._failed: tuple[str, str] | None = None
        self._retry_at = self._layout_due_at = 0.0

    @property
    def loading(self) -> bool:
        return self._loader is not None and self._loader.is_alive()

    def follow(self, active: tuple[str, str] | None) -> None:
        """Switch to the model with this id and checksum. It blocks only while no model is loaded."""
        if active is None:
            self.loaded, self.absence = None, NONE_BUILT
        elif not (self.loading or _is(self._ready, active)) and (
            not _is(self.loaded, active) or time.monotonic() >= self._layout_due_at
        ):
            self._start_loading(active)
        if _is(self._ready, active):
            news = "serving a changed layout" if _is(self.loaded, active) else "serving a new model"
            self.loaded, self._ready = self._ready, None
            log.info(news, extra=fields(model_id=active and active[0]))

    def prepare_candidates(self) -> None:
        """Does nothing: candidates are searched for at each call. Kept for programs that call it."""

    def close(self) -> None:
        """Close the connection. If a model is being loaded, the loader closes it when it finishes."""
        self._closed = True
        if not self.loading:
            self._link.close()

    def _start_loading(self, active: tuple[str, str]) -> None:
        if active == self._failed and time.monotonic() < self._retry_at:
            return
        self._loader = threading.Thread(target=self._load, args=(active,), name="model-loader", daemon=True)
        self._loader.start()
        if self.loaded is None and active != self._failed:
            give_up_at = time.monotonic() + _FIRST_LOAD_SECONDS
            self._loader.join(_WAITING_SECONDS)
            while self.loading and time.monotonic() < give_up_at:
                self._while_waiting()
                self._loader.join(_WAITING_SECONDS)

    def _load(self, active: tuple[str, str]) -> None:
        if active != self._failed and self.loaded is None:
            self.absence = STILL_LOADING
        serving = self.loaded if _is(self.loaded, active) else None
        try:
            self._ready, self._failed = self._on_present_layout(active, serving), None
        except Exception as error:
            outage = describe_failure(error)
            self.absence = f"Model {active[0]} cannot be loaded. {outage or error}"
            if active != self._failed and serving:
                log.warning(
                    "the layout cannot be read, so the previous layout stays in use",
                    extra=fields(cause=outage or repr(error)),
                )
            elif active != self._failed:
                log.error("the active model cannot be loaded", extra=fields(cause=self.absence))
            wait = _RETRY_SECONDS if outage else _BAD_MODEL_RETRY_SECONDS
            self._failed, self._retry_at = active, time.monotonic() + wait
        self._layout_due_at = time.monotonic() + _LAYOUT_EVERY_SECONDS
        if self._closed:
            self._link.close()

    def _on_present_layout(self, active: tuple[str, str], serving: LoadedModel | None) -> LoadedModel | None:
        """Combine the model with the current layout. Return None if `serving` already has that layout."""
        rows = read_layout(self._link, serving.layout if serving else None)
        if rows is None:
            return None
        if serving:
            model = serving.model
        else:
            with self._engine.connect() as connection:
                content = model_content(connection, active[0])
            model = Model.from_bytes(content)
        nodes, edges = list(map(Node._make, rows.nodes)), list(map(DeclaredEdge._make, rows.edges))
        model = model.on(SiteLayout(nodes, edges, list(map(Device._make, rows.devices))))
        router = Router(model, self._policy)
        router.warm_up()
        return LoadedModel(*active, model, router, rows.fingerprint)


def _is(loaded: LoadedModel | None, active: tuple[str, str] | None) -> bool:
    return loaded is not None and (loaded.model_id, loaded.checksum) == active
