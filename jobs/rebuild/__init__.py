"""Building a model from the tables, and managing those that are stored."""
