"""Questions about the past: the state of the plant at some time, and where a carrier's time went."""
