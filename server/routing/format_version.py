"""The newest format of a stored model. It stands alone, so that reading it loads no library."""

FORMAT_VERSION = 3
