"""With more rows than a tree sees, the bins come from a sample."""

import numpy as np

from fabroute.server.routing.features.columns import Column
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training.boosting import Boosting


def test_rows_outside_the_sample_are_learned_from_the_chosen_columns(monkeypatch):
    monkeypatch.setattr("fabroute.server.routing.training.tuning.ROWS_A_TREE", 1000)
    chance, rows = np.random.default_rng(1), np.ones(5000, bool)
    features = np.column_stack([chance.random(5000), chance.integers(0, 6, 5000), chance.random(5000)])
    seconds = 100 * (features[:, 1] % 2) + 20 * features[:, 2]
    columns = [Column("kind", "", "attributes", categorical=True), Column("size", "", "attributes")]
    boosting = Boosting(features.astype(np.float32), columns, MethodSettings(learning_rate=0.3), [1, 2])

    booster = boosting.fit("regression", seconds, rows, trees=60)

    assert booster.feature_name() == ["kind", "size"]
    assert np.abs(boosting.raw_scores(booster, rows) - seconds).mean() < 1
