"""Run by Alembic. `fabroute.storage.schema` hands it the connection, or none to print the SQL."""

from alembic import context

from fabroute.storage.tables import SCHEMA

context.configure(
    connection=context.config.attributes.get("connection"),
    dialect_name="postgresql",
    dialect_opts={"paramstyle": "named"},
    version_table_schema=SCHEMA,
)

with context.begin_transaction():
    for statement in context.config.attributes.get("first", ()):
        context.execute(statement)
    # CREATE SCHEMA IF NOT EXISTS would need a right on the database even where the DBA has made the schema.
    context.execute(
        f"DO $$ BEGIN IF to_regnamespace('{SCHEMA}') IS NULL THEN CREATE SCHEMA {SCHEMA}; END IF; END $$"
    )
    context.run_migrations()
