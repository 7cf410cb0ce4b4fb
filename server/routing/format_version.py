"""The newest format of a stored model. It has its own module, so that reading it imports no library."""

FORMAT_VERSION = 3
