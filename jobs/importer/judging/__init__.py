"""Checking that a mapping gives plausible rows, and choosing which mapping to suggest."""
