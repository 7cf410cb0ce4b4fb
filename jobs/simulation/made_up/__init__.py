"""Made-up plants, and the logs that they would write."""
