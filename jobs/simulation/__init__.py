"""The discrete-event twin, made-up plants and the policy comparison."""
