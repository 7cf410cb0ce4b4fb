"""Paired runs of several policies, and what they show."""
