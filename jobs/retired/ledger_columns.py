"""The ledger's columns by number. Kernels now read its rows by name."""

from fabroute.server.routing.state.in_flight.rows import FINISH, STEP

COUNTS_FROM, COUNTS_UNTIL, SINCE, STEP_EDGE, STEPS_AFTER, OWNER = (
    (STEP.names or ()).index(name)
    for name in ("counts_from", "counts_until", "since", "edge", "steps_after", "owner")
)
FINISHED_AT, FINISH_EDGE, FINISH_DEVICE, QUEUE, TRANSFER = (
    (FINISH.names or ()).index(name) for name in ("finished_at", "edge", "device", "queue", "transfer")
)
