"""Reading the tables as they were known at a moment, for rebuilds, servers and reports."""
