"""What is allowed in a row, but usually a mistake. An import and `status` both count by these tests."""

_DONE = "completed_at IS NOT NULL AND coalesce(outcome, 'completed') = 'completed'"

FAULTS: dict[str, dict[str, str]] = {
    "transport_command": {
        "path_ends": "(path[1], path[cardinality(path)]) IS DISTINCT FROM (origin, destination)",
        "ended_early": "ended_at < decided_at",
    },
    "edge_traversal": {
        "unfinished": "completed_at IS NULL AND coalesce(outcome, 'completed') = 'completed'",
        "no_start": f"started_at IS NULL AND {_DONE}",
        "no_queue": f"queued_at IS NULL AND {_DONE}",
        "early_start": "started_at < queued_at",
        "early_finish": "completed_at < started_at",
        "very_long": "least(queued_at, started_at) < completed_at - interval '24 hours'",
        "standing": "from_node = to_node",
    },
    "telemetry_event": {"not_finite": "NOT abs(value) < 'Infinity'", "negative": "value < 0"},
    "edge": {"standing": "from_node = to_node", "no_seconds": "seconds <= 0"},
    "node": {"no_capacity": "capacity <= 0"},
    "device": {"no_servers": "servers <= 0"},
    "closure": {"never_holds": "ends_at <= starts_at"},
}
