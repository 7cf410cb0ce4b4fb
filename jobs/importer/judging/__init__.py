"""Whether a way of reading a sheet gives a plant, and which way to suggest."""
