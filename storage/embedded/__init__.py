"""Finding, starting and stopping a local PostgreSQL."""
