"""The site's three feeds, and when one is stale.

This imports no library, so that `fabroute status` starts quickly.
"""

from fabroute.server.routing.state.buckets import telemetry_cutoff

COMMANDS = "transport_command"
TRAVERSALS = "edge_traversal"
TELEMETRY = "telemetry_event"


def is_stale(feed: str, heard_until: int, moment: int, limit: int) -> bool:
    """`heard_until` is the time of the newest row known at `moment`, or the end of the newest bucket."""
    return (telemetry_cutoff(moment) if feed == TELEMETRY else moment) - heard_until >= limit
