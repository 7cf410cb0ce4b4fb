"""The map of the plant that the operator's page and the report both draw."""
