"""The first rows as they will be stored, in sentences that an engineer can check."""

from collections.abc import Sequence
from datetime import tzinfo

from fabroute.jobs.importer.judging.plausibility import Row
from fabroute.jobs.moments import show_duration, show_time
from fabroute.server.routing.records import COMPLETED, SECOND

_SHOWN = 3


def in_words(table: str, rows: Sequence[Row], zone: tzinfo | None, is_dated: bool = True) -> list[str]:
    """Pass `is_dated=False` if the zone or date is still uncertain. Only durations are then given."""

    def at(words: str, time: int | None) -> str:
        return f" {words} {show_time(time, zone)}" if time and is_dated else ""

    def told(row: Row) -> str:
        if table == "edge_traversal":
            return (
                _leg(row)
                + at("It ended at", row.get("completed_at"))
                + "." * bool(is_dated and row.get("completed_at"))
            )
        if table == "transport_command":
            route = (
                " > ".join(row["path"])
                if len(row["path"]) < 7
                else f"{row['origin']} > ... > {row['destination']}"
            )
            given_up = at("and was given up at", row.get("ended_at"))
            return f"{row['command_id']} was sent along {route}{at('at', row['decided_at'])}{given_up}."
        if table == "telemetry_event":
            place = " > ".join(filter(None, (row["node_id"], row.get("to_node"))))
            return f"At {place}, {row['kind']} was {row['value']:g}{at('at', row['observed_at'])}."
        if table == "closure":
            closed = " > ".join(filter(None, (row.get("node_id"), row.get("to_node"))))
            closed = " on ".join(filter(None, (closed, row.get("device"))))
            until = at("until", row["ends_at"]) if row.get("ends_at") else " until further notice"
            length = f" for {_span(row, 'starts_at', 'ends_at')}" if row.get("ends_at") else ""
            return f"{closed} is closed{length}{at('from', row['starts_at'])}{until}."
        return _edge(row) if table == "edge" else _listed(table, row)

    return list(map(told, rows[:_SHOWN]))


def _leg(row: Row) -> str:
    start, end = row["from_node"], row["to_node"]
    wait, move = _span(row, "queued_at", "started_at"), _span(row, "started_at", "completed_at")
    if wait:
        told = f"waited {wait} at {start}, then " + (f"took {move} to {end}" if move else f"left for {end}")
    else:
        told = f"took {move} from {start} to {end}" if move else f"was sent from {start} to {end}"
    device = f" on {row['device']}" if row.get("device") else ""
    outcome = "" if row.get("outcome") in (None, COMPLETED) else f", but its outcome is {row['outcome']}"
    return f"{row['command_id']} {told}{device}{outcome}."


def _edge(row: Row) -> str:
    device = f" on {row['device']}" if row.get("device") else ""
    seconds = "" if row.get("seconds") is None else f" in {show_duration(row['seconds'])}"
    types = f", for {' and '.join(row['carrier_types'])} only" if row.get("carrier_types") else ""
    off = ", but is switched off" * (row.get("enabled") is False)
    return f"{row['from_node']} leads to {row['to_node']}{device}{seconds}{types}{off}."


def _listed(table: str, row: Row) -> str:
    key = f"{table}_id"
    facts = [
        f"{name} {value}" for name, value in row.items() if value is not None and name not in (key, "line")
    ]
    return f"{row[key]} is a {table}{' with ' * bool(facts)}{', '.join(facts)}."


def _span(row: Row, start: str, end: str) -> str | None:
    return show_duration((row[end] - row[start]) / SECOND) if row.get(start) and row.get(end) else None
