"""What the server keeps between calls: the active model, the plant's state and its own decisions."""
