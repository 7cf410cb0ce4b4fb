"""What a clock or a person starts."""

# It makes released names resolve.
import fabroute.storage  # noqa: F401
