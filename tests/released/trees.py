"""A model's trees, apart from how features are worked out. Rows are given by column name. None is missing."""

import random
from collections import defaultdict

import numpy as np

_ROWS = 100


def tree_outputs(model, columns):
    """Each booster's raw score for each row, by the way that a call takes."""
    features = np.full((_ROWS, len(model.encoder.columns)), np.nan, np.float32)
    for name, values in columns.items():
        if (position := model.encoder.position(name)) is not None:
            features[:, position] = np.array(values, float)
    return model.predictor.forest.predict(model.predictor.inputs(features)).tolist()


def probing_rows(model):
    """Values on both sides of the splits. They reach more leaves than a plant's own rows would."""
    boosters = model.predictor.fitted.boosters
    names, telling = boosters[0].feature_name(), defaultdict(lambda: [None, 0.0])
    nodes = [tree["tree_structure"] for booster in boosters for tree in booster.dump_model()["tree_info"]]
    for node in nodes:
        if "threshold" in node:
            nodes += [node["left_child"], node["right_child"]]
            if node["decision_type"] == "==":
                values = map(float, str(node["threshold"]).split("||"))
            else:
                threshold = min(node["threshold"], 1e30)
                values = (float(f"{threshold * factor:.4g}") for factor in (0.99, 1.01))
            telling[names[node["split_feature"]]] += values
    chance = random.Random(0)
    return {name: chance.choices(telling[name], k=_ROWS) for name in names if name in telling}
