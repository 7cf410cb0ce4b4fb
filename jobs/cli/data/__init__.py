"""Commands that set up the database and fill it."""
