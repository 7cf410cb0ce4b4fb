"""`fabroute jobs`."""

import logging
import signal
import time

from fabroute.jobs.scheduling import scheduler
from fabroute.jobs.settings import load_settings
from fabroute.server.observability.logs import fields, logging_to_stderr
from fabroute.storage.connection.database import locate, make_engine

log = logging.getLogger(__name__)


def jobs() -> None:
    """Run the scheduled jobs without serving, until SIGTERM or Ctrl-C.

    Start the replicas with `serve --no-jobs` to keep training off their hosts.
    """
    settings = load_settings()
    with logging_to_stderr(settings), locate(settings.url, settings.data_dir) as url:
        signals: list[int] = []
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda received, _: signals.append(received))
        with scheduler.running(make_engine(url), settings):
            log.info("running the jobs", extra=fields(rebuild_schedule=settings.rebuild_schedule))
            while not signals:
                time.sleep(0.1)
            log.info("stopping")
