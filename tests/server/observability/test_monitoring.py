"""Prometheus metrics and log lines."""

import json
import logging
import time

import pytest

from fabroute.server.observability.logs import fields, line
from fabroute.server.routing.records import DAY, SECOND, Event, Traversal
from fabroute.server.rpc.client import open_channel
from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.server.processes import scrape
from tests.server.serving import BY_LIFT_A, MOMENT, ORIGIN, failure, insert, peek, select_request, sql


def test_metrics_show_calls_feeds_model_jobs_and_live_error(plant):
    now = time.time_ns() // 1000
    insert(plant, "telemetry_event", [Event(t, ORIGIN, None, "waiting", 1) for t in (now - DAY, now + DAY)])
    sql(plant, "INSERT INTO fabroute.job_run (job, runner, outcome) VALUES ('rebuild', 'a', 'failed')")
    sql(plant, "UPDATE fabroute.job_run SET finished_at = now() - interval '1 hour'")
    sql(plant, "UPDATE fabroute.model SET built_at = now() - interval '2 hours'")
    settings = ServerSettings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0")
    with running(plant, settings) as server, open_channel(server.address) as channel:
        stub = RoutingServiceStub(channel)
        chosen = stub.SelectRoute(select_request(candidates=[pb.Path(nodes=BY_LIFT_A)])).selected
        stub.SelectRoute(select_request("lost", origin="NOWHERE"))
        failure(lambda: stub.SelectRoute(select_request("")))
        times = [MOMENT + seconds * SECOND for seconds in range(0, 3001, 500)]
        moves = [
            Traversal("asked", seq, *BY_LIFT_A[seq : seq + 2], None, *times[2 * seq : 2 * seq + 3])
            for seq in range(3)
        ]
        insert(plant, "edge_traversal", moves)
        peek(stub)
        trial = """INSERT INTO fabroute.trial
                (starts_at, ends_at, seed, block_seconds, washout_seconds, design)
            VALUES ('2000-01-01', '2000-01-02', 1, 60, 0, '{"control": "mcs", "guarded": true}')"""
        sql(plant, trial)
        # The gauges are those of the time that logged calls have reached, and a dry run does not move it.
        stub.SelectRoute(select_request("later", times[-1] + 180 * SECOND, shadow=True))
        assert server.flush()
        shown = scrape(server.metrics_address)
    expected = {
        "calls_total:OK:SelectRoute": 4,
        "calls_total:INVALID_ARGUMENT:SelectRoute": 1,
        "call_seconds_count:SelectRoute": 5,
        "outcomes_total:fallback": 1,
        "fallbacks_total:no_usable_candidate": 1,
        "outcomes_total:trial_control": 1,
        "fallbacks_total:trial_control": None,
        "fallbacks_total:stale_data": 0,
        "decisions_logged_total": 3,
        "database_up": 1,
        "model_info:1": 1,
        "model_age_seconds": pytest.approx(7200, abs=120),
        "feed_lag_seconds:telemetry_event": pytest.approx(86_400, abs=120),
        "job_age_seconds:rebuild:failed": pytest.approx(3600, abs=120),
        "actual_seconds_total": 3000,
        "prediction_error_seconds_sum": pytest.approx(3000 - chosen.total_seconds),
        "deliveries_over_p90_total": 1,
        "drift_deliveries": 1,
        "drift_p90_kept_ratio": 0,
        "drift_bias_ratio": pytest.approx(chosen.total_seconds / 3000 - 1),
    }
    assert {name: shown.get(f"fabroute_{name}") for name in expected} == expected


@pytest.mark.parametrize("as_json", [True, False])
def test_a_callers_text_cannot_forge_a_log_line(as_json):
    forged = 'x"\n\x1b[2J\u2028{"level": "error"}'
    shown = line(logging.makeLogRecord({"msg": forged, "levelname": "INFO"} | fields(id=forged)), as_json)
    assert shown.isprintable()
    assert json.loads(shown)["id"] == forged if as_json else shown.endswith(f"id={forged!r}")
