"""Suggesting columns by their names alone. An import now looks at the values too."""

from collections.abc import Iterable

from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.shapes.suggestions import Offer, pair_by_name


def suggest(theirs: Iterable[str], ours: Iterable[str]) -> dict[str, str]:
    """Pair each of our columns with the likeliest of their names, where any is likely."""
    offers = [Offer((place,), name, Look(0), ColumnSample(())) for place, name in enumerate(theirs)]
    return {column: offer.name for column, (offer, _) in pair_by_name(offers, list(ours), offers).items()}
