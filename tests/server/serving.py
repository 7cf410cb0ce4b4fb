"""What the request path's tests share: a small plant in the tables, its model, and ways to ask."""

import time
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from sqlalchemy import Engine, text

from fabroute.jobs.simulation.engine.run import Run
from fabroute.server.routing.model import FORMAT_VERSION
from fabroute.server.routing.records import HOUR
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training.model_fit import train
from fabroute.storage.ingest.loading import copy_rows
from fabroute.storage.models import save_model
from fabroute.v1 import routing_pb2 as pb
from tests.plants import small_run

BUILT_UNTIL = small_run().start + 8 * HOUR
# A whole minute, after all that the model learned from.
MOMENT = BUILT_UNTIL + HOUR
ORIGIN, DESTINATION = "ETCH-1", "LITHO-1"
BY_LIFT_A = (ORIGIN, "STK-1A", "STK-2A", DESTINATION)


@cache
def model_bytes(max_trees: int = 30) -> bytes:
    settings = MethodSettings(max_trees=max_trees, folds=2, learning_rate=0.15)
    return train(small_run().log(), BUILT_UNTIL, settings, lambda step: None).model.to_bytes()


def store_model(engine: Engine, content: bytes | None = None) -> str:
    return save_model(engine, content or model_bytes(), format_version=FORMAT_VERSION, until=BUILT_UNTIL)


def insert(engine: Engine, table: str, rows: Iterable[tuple]) -> None:
    with engine.begin() as connection:
        copy_rows(connection, table, rows)


def fill(engine: Engine, run: Run | None = None) -> None:
    """The plant's log, with three hours from after MOMENT unless a run is given, and a model."""
    run = run or small_run()
    for table, rows in (("node", run.nodes), ("edge", run.edges), ("device", run.devices)):
        insert(engine, table, rows)
    insert(engine, "transport_command", run.commands)
    insert(engine, "edge_traversal", run.traversals)
    insert(engine, "telemetry_event", run.events)
    store_model(engine)


def sql(engine: Engine, statement: str, **parameters: Any) -> list[Any]:
    with engine.begin() as connection:
        result = connection.execute(text(statement), parameters)
        return list(result) if result.returns_rows else []


def select_request(
    command_id: str = "asked",
    at: int | None = MOMENT,
    origin: str = ORIGIN,
    destination: str = DESTINATION,
    **fields: Any,
) -> pb.SelectRouteRequest:
    command = pb.Command(command_id=command_id, origin=origin, destination=destination)
    request = pb.SelectRouteRequest(command=command, **fields)
    if at is not None:
        request.decision_time.FromMicroseconds(at)
    return request


def score_request(*arguments: Any, **fields: Any) -> pb.ScoreCandidatesRequest:
    asked = select_request(*arguments, **fields)
    return pb.ScoreCandidatesRequest(
        command=asked.command, decision_time=asked.decision_time, candidates=asked.candidates
    )


def peek(stub: Any, at: int = MOMENT, command_id: str = "onlooker", **fields: Any) -> pb.SelectRouteResponse:
    """A dry run."""
    return stub.SelectRoute(select_request(command_id, at, dry_run=True, **fields), timeout=30)


def failure(call: Callable[[], object]) -> tuple[grpc.StatusCode, str]:
    try:
        answer = call()
    except grpc.RpcError as error:
        return error.code(), error.details()
    raise AssertionError(f"It was answered: {answer}")


def is_serving(channel: grpc.Channel, service: str = "") -> bool:
    response = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service), 5)
    return response.status == health_pb2.HealthCheckResponse.SERVING


def eventually(condition: Callable[[], Any], seconds: float = 10) -> Any:
    give_up_at = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up_at, f"It did not come true within {seconds} s"
        time.sleep(0.02)
    return result
