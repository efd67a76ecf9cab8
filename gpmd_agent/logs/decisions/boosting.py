"""Gradient-boosted trees from LightGBM, with as many rounds as cross-validation supports."""

from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np

from gpmd_agent.logs.decisions.design import Design
from gpmd_agent.logs.steps import FOLDS
from gpmd_agent.qfunctions.additive import DEPTH, Forest
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.warnings import MethodWarning

if TYPE_CHECKING:
    from lightgbm import Booster

# The minimum number of rows in a leaf.
LEAF_ROWS = 20
# Boosting stops after this many rounds, even if the held-out error is still falling.
_MOST_ROUNDS = 300
# Boosting stops after this many consecutive rounds without a lower held-out error.
_PATIENCE = 10
# The learning rate for 1,000 rows. It grows as the fourth root of the number of rows, because noise
# matters less in a larger log.
_LEARNING_RATE = 0.1
# The upper limit of the learning rate.
_MOST_LEARNING_RATE = 0.3
_SETTINGS = {
    "max_depth": DEPTH,
    "num_leaves": 6,
    "max_bin": 63,
    "boost_from_average": False,
    "feature_pre_filter": False,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbosity": -1,
}


@cache
def library() -> ModuleType | None:
    """Return the LightGBM module, or warn and return None if it does not load.

    LightGBM needs the system's OpenMP library, which a Mac or a slim container may lack.
    """
    try:
        import lightgbm
    except OSError as error:
        warn(
            f"boosted trees are not tried, since LightGBM does not load: {error}",
            MethodWarning,
            stacklevel=2,
        )
        return None
    return lightgbm


def boosted_forests(
    design: Design,
    places: Ints,
    labels: Array,
    weights: Floats,
    output: int = 0,
    logits: Floats | None = None,
) -> list[Forest]:
    """Return a forest for each fold, trained on the other folds.

    The list is empty if there are too few rows, or if LightGBM does not load.

    Args:
        design: The log's rows, pooled into one group (a "place") for each fold and state.
        places: For each label, the position of its group in ``design.sample``.
        labels: Regression targets with a mean of zero, or class indices if ``logits`` is given.
        weights: The weight of each label.
        output: For a regression, the index of the output that the trees add to.
        logits: For a classification, the initial logit of each class.
    """
    lightgbm = library()
    folds = design.folds[design.sample[places]]
    rows = design.rows[design.sample[places]].sum()
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(FOLDS)]
    if lightgbm is None or rows < 4 * LEAF_ROWS or min(len(held) for _, held in splits) == 0:
        return []
    settings = _SETTINGS | {
        "learning_rate": min(_LEARNING_RATE * (rows / 1000) ** 0.25, _MOST_LEARNING_RATE),
        "min_data_in_leaf": max(round(LEAF_ROWS * len(places) / rows), 1),
    }
    data = lightgbm.Dataset(design.x[places], weight=weights / weights.mean())
    if logits is None:
        scale = float(np.sqrt(np.average(labels**2, weights=weights))) or 1.0
        data.set_label(labels / scale)
        outputs = [output]
    else:
        scale = 1.0
        data.set_label(labels).set_init_score(np.tile(logits, (len(labels), 1)))
        outputs = list(range(len(logits)))
        settings |= {"objective": "multiclass", "num_class": len(logits), "lambda_l2": 1.0}
    stopping = lightgbm.early_stopping(_PATIENCE, verbose=False)
    result = lightgbm.cv(
        settings, data, _MOST_ROUNDS, folds=splits, callbacks=[stopping], return_cvbooster=True
    )["cvbooster"]
    rounds = result.best_iteration
    return [_forest(booster, rounds, outputs, scale) for booster in result.boosters]


def _forest(booster: "Booster", rounds: int, outputs: list[int], scale: float) -> Forest:
    """Convert a booster to a ``Forest``. Its trees are assigned to the ``outputs`` in rotation."""
    nodes: list[tuple[int, float, tuple[int, int], float]] = []

    def added(node: dict[str, Any]) -> int:
        if "leaf_value" in node:
            nodes.append((0, 0.0, (len(nodes), len(nodes)), scale * node["leaf_value"]))
        else:
            children = added(node["left_child"]), added(node["right_child"])
            nodes.append((node["split_feature"], node["threshold"], children, 0.0))
        return len(nodes) - 1

    roots = [added(tree["tree_structure"]) for tree in booster.dump_model(rounds)["tree_info"]]
    features, thresholds, children, values = map(np.array, zip(*nodes, strict=True))
    owners = np.resize(outputs, len(roots))
    return Forest(features, thresholds.astype(float), children, values, np.array(roots), owners)
