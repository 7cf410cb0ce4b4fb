"""The numbers that steer the search, each with its unit and its evidence. The prices are in `cost`."""

# Share of the usual wait. The forecast holds only the commands issued so far, and those still to come are
# taken to make half of all waiting. It only ranks routes for scoring, and enters no reported time.
UNFORESEEN_SHARE = 0.5
# Share of a transfer time. Each route found makes its devices this much dearer, so that the next differs.
# Plain k-shortest paths mostly reach the same cranes by other ports, or share most of a long rail.
PENALTY = 0.3
# Searches. The penalty doubles whenever one finds nothing new. After this many it is over two whole moves.
REPEATS = 3
