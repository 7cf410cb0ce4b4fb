"""Which devices and edges are out of service: whom an alarm blames, and what all the signs add up to."""
