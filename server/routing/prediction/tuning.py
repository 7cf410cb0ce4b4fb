"""The numbers that shape estimates and promises, each with its unit and its evidence."""

# Rows. It pulls a risk's calibration toward the booster's own, which matters when there are few positives.
CALIBRATION_PRIOR = 1.0
# Slope on the log-odds. It keeps a poor fit from turning the order of risks round.
LEAST_SLOPE = 0.05
# Rows. A quantile that is fitted to few rows is exceeded more often by new ones: by about this many rows'
# worth.
OVERFIT_ROWS = 1.5
# Typical errors. The width of the quantile loss's rounded corner: smooth enough to optimise, and no more.
ROUNDING = 0.03
# Queues of one carrier. The forecast is believed in full until about this many have shown otherwise.
PRIOR_QUEUES = 10
