"""The commands and scheduled jobs: everything except answering a request."""

# This import makes the names of earlier releases resolve.
import fabroute.storage  # noqa: F401
