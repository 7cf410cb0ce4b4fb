"""The commands under way: where each is, since when, and how likely it is to be real."""
