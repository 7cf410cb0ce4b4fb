"""Writes a simulated run to the input tables, as a plant's feed would."""

from sqlalchemy import Engine

from fabroute.jobs.simulation.engine.run import Run
from fabroute.storage.ingest.loading import analyze, copy_rows


def write_run(engine: Engine, run: Run) -> None:
    with engine.begin() as connection:
        for table, rows in (
            ("node", run.nodes),
            ("edge", run.edges),
            ("device", run.devices),
            ("closure", run.closures),
            ("transport_command", run.commands),
            ("edge_traversal", run.traversals),
            ("telemetry_event", run.events),
        ):
            copy_rows(connection, table, rows)
            analyze(connection, table)
