"""From text cells to typed columns."""
