"""The constants of the plant's state, each with its unit and its reason."""

from fabroute.server.routing.network.tuning import FEW
from fabroute.server.routing.records import MINUTE

# Microseconds. If the site logs its commands, advice expires after this long unless a row confirms it. This
# is half of the shortest silence that makes a feed stale.
ADVICE_LASTS = 5 * MINUTE
# Microseconds. Reports further apart than this are separate alarms. It allows for a controller that repeats
# an alarm every 15 minutes.
LONGEST_ALARM_GAP = 20 * MINUTE
# Microseconds. A row recorded later than this was held up or backfilled, so its delay is capped here when the
# feed's lag is estimated.
LONGEST_LAG = 2 * MINUTE
# A share. The relative error assumed for a future time: an arrival, an overdue move, or a wait longer than
# any in training. Stored models were trained with this value.
DOUBT = 0.25
# A share. The standard deviation assumed for an estimated time that no move has measured. The promises of
# released versions use it.
UNMEASURED_SPREAD = 0.3
# Seconds. For this long after a carrier leaves a device, it suggests that more will come. Ignoring such
# carriers made deliveries about 0.6% slower in the twin of a display fab.
TRAFFIC_LINGERS_SECONDS = 300.0
# Moves. It takes a majority of these newest moves to revise an edge's time, so two outliers change nothing.
NEWEST_MOVES = 2 * FEW - 1
# A share of the horizon. A slow move counts for only this long, because the only way to learn that a
# well-known edge has recovered is to try it again.
SLOW_MOVES_LAST = 1 / 3
# The probability that an outage ends with no sign: no zero is sent, and there is no work to finish. With this
# value, a single alarm fades after about seven times the usual length of an outage.
SILENT_REPAIR = 0.3
# An outage probability below this is ignored, because the learned waits already include it.
NEGLIGIBLE = 0.05
# The rate of faults on one edge, relative to outages of a whole device. With this value, one carrier that was
# passed over is taken for a stray, but two on the same edge indicate a fault.
EDGE_FAULTS_AN_OUTAGE = 0.02

# The correction for drift. In the twin and on two real logs, halving the step, or halving or doubling the
# first half-life, moved the share of P90s kept by about half a point at most.
# Deliveries. The window holds at most this many, and the correction applies in full from the second number.
WINDOW_DELIVERIES, TRUSTED_DELIVERIES = 1000, 30
# Microseconds and deliveries. A weight halves once both have passed, so a quiet site remembers longer.
HALF_LIFE, HALF_LIFE_DELIVERIES = 30 * MINUTE, 50
# Probability. Each miss beyond the expected share raises the quantile's level by this.
LEVEL_STEP = 0.005
# Deliveries. The effect of a miss on the level halves after this many.
MISSES_HALF_LIFE = 300
# The bounds of the level. Above the upper one, a single stoppage would set every promise.
LEVELS = 0.7, 0.98
# Multiple of its P90. No delivery counts as slower than this.
LONGEST_COUNTED = 2.0
# Factor. A larger change of all times is more likely a wrong clock than a changed plant.
MOST_DRIFT = 4.0
# Share of a delivery's time. See `drift.margin_unit`.
LEAST_MARGIN_SHARE = 0.02
