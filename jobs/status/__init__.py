"""How a site stands, and what in it needs a person."""
