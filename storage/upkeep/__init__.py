"""Fitting in with how a DBA keeps the database: partitions, and the facts that `fabroute doctor` checks."""
