"""A discrete-event plant, made up or fitted from a log, and the routing policies compared in it."""
