"""The carriers under way: when each should arrive, and which should be given another route."""
