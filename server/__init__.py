"""The service that answers requests."""

# This import makes the names of earlier releases resolve.
import fabroute.storage  # noqa: F401
