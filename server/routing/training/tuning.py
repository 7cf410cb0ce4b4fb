"""The constants of fitting and of the check, each with its unit and its reason."""

# Trees. Boosting stops when this many in a row have not lowered the held-out error.
PATIENCE = 20
# Rows. Each tree learns from a sample of this many, which limits the training time.
ROWS_A_TREE = 60_000
# Trees, and a learning rate. The folds' boosters only show the errors, but are most of the fitting. So they
# learn faster to stay within this many trees, up to the rate at which errors would begin to grow.
ROUGH_TREES, ROUGH_RATE = 100, 0.25
# The smallest leaf, as a share of the rows and then as bounds in rows. Waits are heavy-tailed, so a smaller
# leaf would fit a single stoppage.
LEAF_SHARE, LEAF_ROWS = 1 / 400, (5, 200)
# The shrinkage of a leaf's value and of a category's, in rows. A category such as a device has few rows, so
# it needs more.
LEAF_SHRINKAGE, CATEGORY_SHRINKAGE = 10.0, 50.0
# Share of the columns that each tree sees. Many columns are near copies, so more only costs time.
COLUMN_SHARE = 0.4
# The number of time spans in which the newest commands are compared. A stoppage affects only a few of them.
GATE_SPANS = 9
# A factor. A real plant does not change this much overnight, but a wrong unit or time zone does.
TENFOLD = 10
