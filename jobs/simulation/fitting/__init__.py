"""Fitting a twin to a site's log."""
