"""From feature rows to times and risks: trees, calibration and delivery promises."""
