"""What people tell fabroute about the plant: closures, and edges that the log does not show."""
