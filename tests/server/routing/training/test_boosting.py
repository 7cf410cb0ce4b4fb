import numpy as np

from fabroute.server.routing.features.columns import Column
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training.boosting import Boosting


def test_on_a_long_log_each_tree_learns_from_a_repeatable_draw_of_the_rows():
    features = np.random.default_rng(0).random((200_000, 1), np.float32)
    target, rows = 10.0 * features[:, 0], np.ones(len(features), bool)

    def fitted():
        boosting = Boosting(features, [Column("x", "", "attributes")], MethodSettings())
        return boosting.fit("regression", target, rows, trees=60)

    booster = fitted()
    assert 55_000 < booster.dump_model()["tree_info"][0]["tree_structure"]["internal_count"] < 65_000
    assert np.abs(booster.predict(features[:1000]) - target[:1000]).mean() < 0.1
    assert booster.model_to_string() == fitted().model_to_string()
