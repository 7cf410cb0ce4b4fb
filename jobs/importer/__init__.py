"""Loading a site's exports into the input tables."""
