"""The ways of routing that are compared."""
