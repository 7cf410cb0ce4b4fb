"""What is known at a moment: commands in flight, telemetry, device health, stock and closures."""
