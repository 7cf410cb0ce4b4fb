"""Building blocks for compiled code: its disk cache, a heap, and the vector step of tree evaluation."""
