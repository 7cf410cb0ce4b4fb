"""The constants used to learn the plant, each with its unit and its reason."""

from fabroute.server.routing.records import HOUR, MINUTE, READING_LIFETIME

# Share of the moves. If this many are on edges that load slows, the plant runs on tracks. The simulated rails
# have over half, and a subway line has a tenth.
TRACK_SHARE = 0.25
# Multiple of an edge's free time. At other plants, an edge counts as slowed only if its mean is above this.
JAMMED = 1.5
# A quantile: the "high" value of a group. Up to a tenth of the rows can be wrong without moving it. 1 - HIGH
# gives the "low" value.
HIGH = 0.9
# A quantile: the largest value that is commonly seen. It is used for a device's simultaneous moves, and for
# its transfer time.
EXTREME = 0.99
# A value above this multiple of its group's high value is an outlier. Even exponential times, the most
# variable that a device shows, exceed it only once in a thousand.
FAR_OUT = 3.0
# The same quantile and multiple for waits. Most moves do not wait at all, so this limit is wider.
HIGH_WAIT = 0.95
FAR_WAIT = 5.0
# The quantile of the hours that counts as a busy hour. Stoppages in up to a quarter of the hours do not
# affect it.
BUSY_HOUR = 0.75
# The fewest observations in which a majority outvotes one wrong row. It is also the weight of a prior from a
# parent group, such as the plant's value for one device.
FEW = 3
# A share of the moves from a place. A second device or a shortcut with fewer moves may be a typing error.
RARE_SHARE = 0.02
# The weight, in rows, of a device's mean as the prior for one of its edges. It is large because queue times
# are heavy-tailed.
PRIOR_ROWS = 30.0
# A device may be silent for this multiple of its high silence, which is about its extreme silence.
SILENCE_ALLOWED = 1.5
# A probability. It is this small because a plant has thousands of edges, and almost none may be barred by
# chance.
SIGNIFICANCE = 1e-4
# The smallest standard deviation of log time that is assumed for any edge.
LEAST_SPREAD = 0.1
# Standard deviations. A transfer time this far from an edge's usual time contradicts it. One normal move in
# twenty is this far off.
CONTRADICTING_SPREADS = 2.0
# Seconds. Rows can arrive late even with no recorded_at to show it. This allows for a feed that is polled
# twice a minute.
FEED_SLACK_SECONDS = 45.0
# Each start is compared with this many of the device's next starts, which is enough for a long queue.
COMPARED_STARTS = 8
# Microseconds. Commands this close together count as one observation, because a batch takes one route for one
# reason.
BATCH = 10 * MINUTE
# Microseconds. A plant that finishes no move for this long is shut down.
SHUTDOWN = 6 * HOUR
# Microseconds. No silence limit or command lasts longer than a reading does, which is a long weekend.
LONGEST_EXPIRY = READING_LIFETIME
# Seconds. Longer outages are capped at this, because their repair time cannot be predicted.
LONGEST_OUTAGE_SECONDS = 3600.0

# The priors of `Reliability`. Each has the weight of one observed event, so a day's log outweighs it.
PRIOR_OUTAGES_PER_SECOND = 1 / (2 * 86_400)
PRIOR_OUTAGE_SECONDS = 600.0
PRIOR_STRAY_SHARE = 0.002
PRIOR_ABORT_SHARE = 0.01
