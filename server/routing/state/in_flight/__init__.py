"""The commands under way: where each is, and the queues that they will form."""
