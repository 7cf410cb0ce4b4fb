"""The numbers that shape the picture of the plant, each with its unit and its evidence."""

from fabroute.server.routing.network.tuning import FEW
from fabroute.server.routing.records import MINUTE

# Microseconds. Where the site logs its commands, advice that no row has confirmed by then went unused. It is
# half the silence after which a feed is stale.
ADVICE_LASTS = 5 * MINUTE
# Microseconds. Reports further apart are two alarms. It allows for a controller that repeats one every
# quarter of an hour.
LONGEST_ALARM_GAP = 20 * MINUTE
# Microseconds. A row later than this was held up or backfilled, and says little of the feed's usual lag.
LONGEST_LAG = 2 * MINUTE
# Share. How far a time that lies ahead may be off: an arrival, a move that is overdue, or a wait
# longer than any in training. Stored models were trained with it.
DOUBT = 0.25
# Share. The standard deviation of an estimated time that no move has measured. Released promises use it.
UNMEASURED_SPREAD = 0.3
# Seconds. For this long after it leaves, a carrier is a sign of more to come. Ignoring all that will have
# left made deliveries about 0.6% slower in the twin of a display fab.
TRAFFIC_LINGERS_SECONDS = 300.0
# Moves. A majority of an edge's newest moves revises its time, so two odd ones among them change nothing.
NEWEST_MOVES = 2 * FEW - 1
# Share of the time for which a move is evidence. A slow move says less than a silence does, and the only way
# to learn that a well-known edge has recovered is to try it again.
SLOW_MOVES_LAST = 1 / 3
# Probability that an outage ends with no sign: no zero is sent, and no work is there to finish. With it,
# belief in a single alarm is gone after about seven usual outages.
SILENT_REPAIR = 0.3
# Probability. A chance of an outage this small is the background that the learned waits already hold.
NEGLIGIBLE = 0.05
# Faults of one edge for each outage of a whole device. It is low enough that one carrier that was passed over
# is taken for a stray, and high enough that two on one edge are not.
EDGE_FAULTS_AN_OUTAGE = 0.02
