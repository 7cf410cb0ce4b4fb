"""The plant's graph, both declared and learned, and its usual times."""
