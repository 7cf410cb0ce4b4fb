"""The operator's page: read-only, and served by a process of its own so that it holds up no call."""
