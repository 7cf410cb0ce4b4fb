"""The search's constants, each with its unit and its reason. The cost weights are in `cost`."""

# A share of the usual wait. The forecast holds only the commands issued so far, and future commands are
# assumed to cause half of all waiting. This affects which routes are scored, but no reported time.
UNFORESEEN_SHARE = 0.5
# A share of a transfer time. Each route found raises its devices' cost by this much, so that the next route
# differs. Plain k-shortest paths mostly reach the same cranes by other ports, or share most of a long rail.
PENALTY = 0.3
# A number of searches. The penalty doubles each time that a search finds nothing new. After this many
# searches it exceeds the time of two moves, and the search stops.
REPEATS = 3
