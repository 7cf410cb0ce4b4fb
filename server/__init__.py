"""Answering a request."""

# It makes released names resolve.
import fabroute.storage  # noqa: F401
