"""Questions about the past: how the plant stood at some time, and where a carrier's time went."""
