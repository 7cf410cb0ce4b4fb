"""A site's status, and what needs attention."""
