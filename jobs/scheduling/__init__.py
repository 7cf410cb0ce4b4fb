"""The scheduled jobs, and the record of each run."""
