"""What compiled code is built from: its cache on disk, a heap, and the vector step of the trees."""
