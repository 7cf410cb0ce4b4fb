"""The numbers that steer fitting and the gate, each with its unit and its evidence."""

# Trees. Boosting stops when this many in a row have not lowered the held-out error.
PATIENCE = 20
# Rows. Each tree learns from a draw of this many, so that time grows no faster than rows.
ROWS_A_TREE = 60_000
# Share of the rows, and then its bounds in rows. Waits are heavy-tailed, so a smaller leaf fits one stoppage.
LEAF_SHARE, LEAF_ROWS = 1 / 400, (5, 200)
# Rows. What shrinks a leaf's value, and a category's. A device has far fewer rows than a threshold has.
LEAF_SHRINKAGE, CATEGORY_SHRINKAGE = 10.0, 50.0
# Share of the columns that each tree sees. Many columns are near copies, so more only costs time.
COLUMN_SHARE = 0.4
# Spans of time in which the newest commands are judged. A stoppage spoils only a few of them.
GATE_SPANS = 9
# Factor. No plant changes by this much overnight, and a wrong unit or zone does.
TENFOLD = 10
