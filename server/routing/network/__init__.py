"""The plant's graph, declared and learned, and what is usual on it."""
