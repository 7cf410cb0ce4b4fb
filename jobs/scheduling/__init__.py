"""What the clock starts, and the record of each run."""
