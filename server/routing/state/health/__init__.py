"""Estimates which devices and edges are out of service, from alarms and other evidence."""
