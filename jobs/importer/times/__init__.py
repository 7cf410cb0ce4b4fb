"""Times as exports write them, made absolute."""
