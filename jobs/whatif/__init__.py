"""Asks the twin what a change to the plant would do: `fabroute whatif` and `bottlenecks --rank`."""
