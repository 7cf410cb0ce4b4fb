"""Released helpers that fabroute no longer uses. Each is reached through the alias table, and warns."""
