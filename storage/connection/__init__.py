"""Reaching the database: engines, connections that never wait for ever, and locks."""
