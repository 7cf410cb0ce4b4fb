"""The open commands: where each carrier is, since when, and how likely it is to be real."""
