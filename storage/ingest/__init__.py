"""Rows on their way into the input tables: staging, the rules for faulty rows, and merging."""
