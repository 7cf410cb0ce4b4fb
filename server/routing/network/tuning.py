"""The numbers that decide what is learned of the plant, each with its unit and its evidence."""

from fabroute.server.routing.records import HOUR, MINUTE, READING_LIFETIME

# Quantile. A kind's "high" value. A tenth of the rows may be wrong before it moves. 1 - HIGH is "low".
HIGH = 0.9
# Quantile. The most that is commonly seen: of moves at once, and of a sound device's time for one.
EXTREME = 0.99
# Multiple. A value this far beyond its kind's high one is an outlier. Even an exponential time, the most
# erratic that a device shows, gets there once in a thousand.
FAR_OUT = 3.0
# Quantile and multiple: the same for waits. Most moves wait for nothing, so this fence stands further off.
HIGH_WAIT = 0.95
FAR_WAIT = 5.0
# Quantile of the hours. That of a busy hour, which stoppages in up to a quarter of them cannot move.
BUSY_HOUR = 0.75
# Observations. The fewest among which a majority outvotes one wrong row. It is also the weight of what a
# group's parent suggests, such as the plant's figure for one device.
FEW = 3
# Share of the moves from a place. A second device or a shortcut with less than this is a typing error.
RARE_SHARE = 0.02
# Rows. Queue times are heavy-tailed, so an edge needs this many to weigh as much as its device.
PRIOR_ROWS = 30.0
# Multiple of a device's high silence that it is allowed. That is about its extreme one.
SILENCE_ALLOWED = 1.5
# Probability. A plant has thousands of edges, and chance alone must bar hardly any.
SIGNIFICANCE = 1e-4
# Standard deviation of log time. No plant is taken to be steadier than this.
LEAST_SPREAD = 0.1
# Standard deviations. Transfers this far from an edge's time contradict it; one sound move in twenty is.
CONTRADICTING_SPREADS = 2.0
# Seconds. Rows reach the tables late even where no recorded_at says so. A feed may be polled twice a minute.
FEED_SLACK_SECONDS = 45.0
# Starts. Each is compared with this many of the carriers that the device served next: a long queue's worth.
COMPARED_STARTS = 8
# Microseconds. Commands of one batch take one route for one reason, so those this close count once.
BATCH = 10 * MINUTE
# Microseconds. A plant that finishes no move for this long is shut down.
SHUTDOWN = 6 * HOUR
# Microseconds. No silence or command counts for longer than a reading does: a long weekend.
LONGEST_EXPIRY = READING_LIFETIME
# Seconds. Nobody can say how long a repair will take past this, so no outage counts for more.
LONGEST_OUTAGE_SECONDS = 3600.0

# Priors of `Reliability`. Each weighs as much as one event seen, so a day's log overrules it.
PRIOR_OUTAGES_PER_SECOND = 1 / (2 * 86_400)
PRIOR_OUTAGE_SECONDS = 600.0
PRIOR_STRAY_SHARE = 0.002
PRIOR_ABORT_SHARE = 0.01
