"""The discrete-event plant: its resources, its demand, and one run of it."""
