"""What is known at a moment: open commands, telemetry, device health, stock and closures."""
