"""Why a call gets an error instead of an answer, and the status code of each reason."""

import grpc

from fabroute.server.routing.deliveries.delivery import StaleData, TooManyDeliveries
from fabroute.storage.errors import FabrouteError


class Malformed(FabrouteError):
    """The request is invalid. The message names the field."""


class Overloaded(FabrouteError):
    """More calls are waiting than can be answered in time."""


class NoModel(FabrouteError):
    """There is no model to score with."""


class DatabaseUnavailable(FabrouteError):
    """The tables cannot be read just now."""


STATUS_CODES: dict[type[Exception], grpc.StatusCode] = {
    Malformed: grpc.StatusCode.INVALID_ARGUMENT,
    Overloaded: grpc.StatusCode.RESOURCE_EXHAUSTED,
    NoModel: grpc.StatusCode.FAILED_PRECONDITION,
    StaleData: grpc.StatusCode.FAILED_PRECONDITION,
    TooManyDeliveries: grpc.StatusCode.RESOURCE_EXHAUSTED,
    DatabaseUnavailable: grpc.StatusCode.UNAVAILABLE,
}
