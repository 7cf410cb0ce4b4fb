"""Whether a call asked again, and what servers need to be upgraded one at a time."""

from pathlib import Path

from alembic import op

revision = "0003"
down_revision = "0002"
# The tables that are locked for it.
alters = ("decision",)


def upgrade() -> None:
    op.execute(Path(__file__).with_suffix(".sql").read_text(encoding="utf-8").rstrip(";\n"))
