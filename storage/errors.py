"""Failures that a person can act on."""


class FabrouteError(Exception):
    """The message names the cause and the fix. The command line shows it with no traceback."""
