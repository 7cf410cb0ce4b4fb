"""The columns of the ledger's rows."""

COUNTS_FROM = 0
# A step is an edge of a plan. While the carrier is at it, it and the next STEPS_AFTER rows are still to come.
COUNTS_UNTIL, SINCE, STEP_EDGE, STEPS_AFTER, OWNER = range(1, 6)
# ANY_CAR: the plan does not say which of several devices. ORDERED: when the command was first heard of.
ANY_CAR, BASIS, PRIORITY, CARRIER, ORDERED, END_NODE = range(6, 12)
# What a step rests on: a plan in force, advice that no row has borne out yet, or, from GUESSED_AFTER up,
# the habit of carriers that finish the edge with that number.
PLANNED, UNCONFIRMED, GUESSED_AFTER = range(3)
# A finish is a completed traversal. Times are in microseconds, and -1 is unknown.
FINISHED_AT, FINISH_EDGE, FINISH_DEVICE, QUEUE, TRANSFER = range(1, 6)
# Its command's priority and carrier are known only from FINISH_ORDERED on. DIGESTED is for `Finishes`.
FINISH_PRIORITY, FINISH_CARRIER, FINISH_ORDERED, DIGESTED = range(6, 10)
# An abort has COUNTS_FROM, FINISHED_AT and this.
ABORT_DEVICE = 2
