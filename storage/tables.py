"""The declared schema. The migrations build it, with its triggers, and a test holds the two equal."""

from typing import Any

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Double,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    text,
)
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.types import UserDefinedType

SCHEMA = "fabroute"

metadata = MetaData(schema=SCHEMA)
Moment = DateTime(timezone=True)


class TransactionId(UserDefinedType[str]):
    cache_ok = True

    def get_col_spec(self, **_: Any) -> str:
        return "xid8"


node = Table(
    "node",
    metadata,
    Column("node_id", Text, primary_key=True),
    Column("equipment_id", Text),
    Column("equipment_type", Text),
    Column("sub_type", Text),
    Column("location", Text),
    Column("stock_key", Text),
    Column("relay", Boolean),
    Column("capacity", Integer),
    Column("x", Double),
    Column("y", Double),
)

edge = Table(
    "edge",
    metadata,
    Column("from_node", Text, nullable=False),
    Column("to_node", Text, nullable=False),
    Column("device", Text),
    Column("seconds", Double),
    Column("carrier_types", ARRAY(Text)),
    Column("enabled", Boolean, server_default=text("true")),
    Index("edge_key", "from_node", "to_node", "device", unique=True),
    Index(
        "edge_key_without_device",
        "from_node",
        "to_node",
        unique=True,
        postgresql_where=text("device IS NULL"),
    ),
)

device = Table(
    "device",
    metadata,
    Column("device_id", Text, primary_key=True),
    Column("kind", Text),
    Column("servers", Integer),
)

closure = Table(
    "closure",
    metadata,
    Column("starts_at", Moment, nullable=False),
    Column("ends_at", Moment),
    Column("node_id", Text),
    Column("to_node", Text),
    Column("device", Text),
    Column("reason", Text),
    Column("recorded_at", Moment),
)

transport_command = Table(
    "transport_command",
    metadata,
    Column("command_id", Text, primary_key=True),
    Column("decided_at", Moment, nullable=False),
    Column("origin", Text, nullable=False),
    Column("destination", Text, nullable=False),
    Column("path", ARRAY(Text), nullable=False),
    Column("carrier_id", Text),
    Column("carrier_type", Text),
    Column("priority", Integer),
    Column("ended_at", Moment),
    Column("recorded_at", Moment),
    Index("transport_command_decided_at", "decided_at"),
)

edge_traversal = Table(
    "edge_traversal",
    metadata,
    Column("command_id", Text, primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("from_node", Text, nullable=False),
    Column("to_node", Text, nullable=False),
    Column("device", Text),
    Column("queued_at", Moment),
    Column("started_at", Moment),
    Column("completed_at", Moment),
    Column("outcome", Text, server_default="completed"),
    Column("recorded_at", Moment),
    Index("edge_traversal_completed_at", "completed_at"),
)

telemetry_event = Table(
    "telemetry_event",
    metadata,
    Column("observed_at", Moment, nullable=False),
    Column("node_id", Text, nullable=False),
    Column("to_node", Text),
    Column("kind", Text, nullable=False),
    Column("value", Double, nullable=False),
    Column("recorded_at", Moment),
    Index("telemetry_event_observed_at", "observed_at"),
    Index(
        "telemetry_event_readings", "observed_at", postgresql_where=text("kind IN ('stored', 'crane_down')")
    ),
)

INPUT_TABLES = (node, transport_command, edge_traversal, telemetry_event, edge, device, closure)

bucket = Table(
    "bucket",
    metadata,
    Column("minute", Moment, nullable=False),
    Column("node_id", Text, nullable=False),
    Column("to_node", Text),
    Column("late_at", Moment),
    Column("events", Integer, nullable=False),
    Column("waiting", Double, nullable=False),
    Column("moving", Double, nullable=False),
    Column("zone_busy", Double, nullable=False),
    Column("active_carriers", Double, nullable=False),
    Column("crane_down", Double, nullable=False),
    Index("bucket_minute", "minute"),
)

# Minutes whose telemetry changed since their buckets were computed. No key: writers never wait on each other.
pending_minute = Table(
    "pending_minute",
    metadata,
    Column("minute", Moment, nullable=False),
    Index("pending_minute_minute", "minute"),
)

# The partitions of telemetry_event that the buckets allow for, and the times that each can hold.
summed_partition = Table(
    "summed_partition",
    metadata,
    Column("version", Text, primary_key=True),
    Column("starts_at", Moment, nullable=False),
    Column("ends_at", Moment, nullable=False),
)

# One row for each statement that changed what a server holds in memory.
change_note = Table(
    "change_note",
    metadata,
    Column("xid", TransactionId, nullable=False, server_default=text("pg_current_xact_id()")),
    # A table's name, or 'pruned'.
    Column("source", Text, nullable=False),
    # What was touched: minutes for telemetry, command ids otherwise. Null: too much to list.
    Column("command_ids", ARRAY(Text)),
    Column("minutes", ARRAY(Moment)),
    # On a 'pruned' note: the highest xid that was removed.
    Column("pruned_through", TransactionId),
    Column("noted_at", Moment, nullable=False, server_default=text("clock_timestamp()")),
    Index("change_note_xid", "xid"),
)

decision = Table(
    "decision",
    metadata,
    Column("command_id", Text, primary_key=True),
    Column("called_at", Moment, primary_key=True),
    Column("replica", Text, primary_key=True),
    Column("decision_time", Moment, nullable=False),
    Column("model_id", Text),
    Column("shadow", Boolean, nullable=False),
    Column("origin", Text, nullable=False),
    Column("destination", Text, nullable=False),
    Column("deadline", Moment),
    Column("outcome", Text, nullable=False),
    Column("fallback_reason", Text),
    Column("path", ARRAY(Text), nullable=False),
    Column("queue_seconds", Double),
    Column("transfer_seconds", Double),
    Column("total_seconds", Double),
    Column("total_p90_seconds", Double),
    Column("top_risk", Double),
    Column("miss_probability", Double),
    Column("candidates", JSONB),
    Column("devices", ARRAY(Text)),
    Column("carrier_id", Text),
    Column("priority", Integer),
    Column("detail", Text),
    Column("trial_id", BigInteger),
    Column("arm", Text),
    Column("server_revision", Text),
    Column("asked_again", Boolean),
    Column("waiting_since", Moment),
    Column("carrier_type", Text),
    Column("model_seconds", Double),
    Column("model_p90_seconds", Double),
    Index("decision_decision_time", "decision_time"),
)

model = Table(
    "model",
    metadata,
    Column("model_id", Text, primary_key=True, server_default=text("nextval('fabroute.model_number')::text")),
    Column("built_at", Moment, nullable=False, server_default=text("clock_timestamp()")),
    Column("until", Moment, nullable=False),
    Column("format_version", Integer, nullable=False),
    Column("checksum", Text, nullable=False),
    Column("figures", JSONB, nullable=False),
    Column("verdict", Text, nullable=False),
    Column("active", Boolean, nullable=False, server_default=text("false")),
    Column("activated_at", Moment),
    Column("content", LargeBinary, nullable=False),
    Index("model_one_active", "active", unique=True, postgresql_where=text("active")),
)

job_run = Table(
    "job_run",
    metadata,
    Column("run_id", BigInteger, Identity(), primary_key=True),
    Column("job", Text, nullable=False),
    Column("runner", Text, nullable=False),
    Column("started_at", Moment, nullable=False, server_default=text("clock_timestamp()")),
    Column("finished_at", Moment),
    Column("outcome", Text, nullable=False, server_default="running"),
    Column("detail", Text, nullable=False, server_default=""),
    Index("job_run_job_started_at", "job", "started_at"),
)

trial = Table(
    "trial",
    metadata,
    Column("trial_id", BigInteger, Identity(), primary_key=True),
    Column("starts_at", Moment, nullable=False),
    Column("ends_at", Moment),
    Column("seed", BigInteger, nullable=False),
    Column("block_seconds", Integer, nullable=False),
    Column("washout_seconds", Integer, nullable=False),
    Column("design", JSONB, nullable=False, server_default=text("'{}'")),
    Column("ended_because", Text),
    Column("usual_routes", JSONB),
    Column("result", JSONB),
)
