"""The Prometheus endpoint, and the figures that are looked up when it is scraped."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psycopg
from prometheus_client import Metric, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from sqlalchemy import Engine

from fabroute.server.errors import DatabaseUnavailable, NoModel, Overloaded
from fabroute.server.live.advisor import Advisor
from fabroute.server.live.mirror import MirroredPeriod
from fabroute.server.observability.metrics import Metrics
from fabroute.server.routing.state.in_flight.drift import Drift
from fabroute.server.rpc.listening import cannot_listen, host_and_port
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.reads.vitals import Vitals, read_vitals

_INSPECTION_SECONDS = 0.5


class _Lookups(Collector):
    """Feeds and jobs are read from the tables, so every replica reports them, wherever the jobs run."""

    def __init__(self, link: BoundedConnection, advisor: Advisor) -> None:
        self._link = link
        self._advisor = advisor
        self._one_at_a_time = threading.Lock()

    def collect(self) -> Iterator[Metric]:
        up = self._advisor.outage() is None
        yield GaugeMetricFamily("fabroute_database_up", "Whether the tables can be read.", value=up)
        serving = GaugeMetricFamily("fabroute_model_info", "The model that answers.", labels=["model_id"])
        if loaded := self._advisor.models.loaded:
            serving.add_metric([loaded.model_id], 1)
        yield serving
        if up and (vitals := self._read()):
            yield from _gauges(vitals)
        with suppress(NoModel, DatabaseUnavailable, Overloaded):
            yield from _drift_gauges(self._advisor.inspect(_drift_of, _INSPECTION_SECONDS))

    def _read(self) -> Vitals | None:
        with self._one_at_a_time:
            try:
                return read_vitals(self._link)
            except psycopg.Error:
                return None
            finally:
                # Scrapes are rare, so do not hold a database connection between them.
                self._link.close()


def _drift_of(period: MirroredPeriod) -> Drift:
    return period.state.ledger.track_record.drift(period.moment)


def _drift_gauges(drift: Drift) -> Iterator[Metric]:
    for name, meaning, value in (
        ("deliveries", "Deliveries in the window that corrects for drift.", drift.deliveries),
        ("time_factor", "What the model's times are multiplied by.", drift.time_factor),
        ("margin_widening", "Share by which the P90's margin is widened.", drift.widening),
        ("p90_kept_ratio", "Share of the window's deliveries that kept their P90.", drift.kept),
        ("bias_ratio", "Share by which the window's estimates were too long.", drift.bias),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"fabroute_drift_{name}", meaning, value=value)


def _gauges(vitals: Vitals) -> Iterator[Metric]:
    lags = GaugeMetricFamily("fabroute_feed_lag_seconds", "Age of a feed's newest row.", labels=["feed"])
    for feed, lag in vitals.feed_lags.items():
        if lag is not None:
            lags.add_metric([feed], lag)
    yield lags
    if vitals.model_age is not None:
        yield GaugeMetricFamily(
            "fabroute_model_age_seconds", "Time since the active model was built.", value=vitals.model_age
        )
    jobs = GaugeMetricFamily(
        "fabroute_job_age_seconds", "Time since a job last ended with an outcome.", labels=["name", "outcome"]
    )
    for name, outcome, age in vitals.job_ages:
        jobs.add_metric([name, outcome], age)
    yield jobs


@contextmanager
def serving_metrics(address: str, metrics: Metrics, engine: Engine, advisor: Advisor) -> Iterator[str]:
    """Serve the metrics. Yields the address, with the actual port if port 0 was asked for."""
    host, port = host_and_port(address)
    metrics.registry.register(_Lookups(BoundedConnection(engine), advisor))
    try:
        server, _ = start_http_server(port, host, metrics.registry)
    except OSError as error:
        raise cannot_listen(address, error) from error
    try:
        yield f"{address.rpartition(':')[0]}:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()
