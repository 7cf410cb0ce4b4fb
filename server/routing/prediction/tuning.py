"""The constants of estimates and promises, each with its unit and its reason."""

# The weight, in rows, of a prior that leaves the booster's probabilities unchanged. It matters if few rows
# are positive.
CALIBRATION_PRIOR = 1.0
# The smallest slope on the log-odds. It keeps a poor fit from reversing the order of the risks.
LEAST_SLOPE = 0.05
# The width over which the quantile loss's corner is smoothed, in typical errors. It is just enough for the
# optimiser.
ROUNDING = 0.03
# The weight of the prior that the whole forecast comes true, as a number of waits behind one carrier.
PRIOR_QUEUES = 10
