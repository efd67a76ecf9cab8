"""Gradient-boosted trees from LightGBM, with as many rounds as cross-validation supports."""

from functools import cache
from types import ModuleType
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.logs.decisions.design import Design
from gpmd_agent.logs.steps import FOLDS
from gpmd_agent.qfunctions.additive import DEPTH, Forest
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.warnings import MethodWarning

# The fewest rows of a leaf.
LEAF_ROWS = 20
# Boosting stops here, even if the held-out error is still falling.
_MOST_ROUNDS = 300
# Rounds in a row that are no better, after which boosting stops.
_PATIENCE = 10
# The learning rate for 1,000 rows. It grows as the fourth root of the rows, as noise matters less.
_LEARNING_RATE = 0.1
# It grows no further than this.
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
    """LightGBM needs the system's OpenMP, which a Mac or a slim container may lack."""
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
    """A forest for each fold, trained on the others. There are none if the rows are too few.

    Args:
        design: Has the inputs.
        places: Positions in its sample, one for each label.
        labels: The numbers to predict, with a mean of zero; or classes, if there are ``logits``.
        weights: One for each label.
        output: The output that the trees add to, for numbers.
        logits: Those of the classes, from which boosting starts.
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


def _forest(booster: Any, rounds: int, outputs: list[int], scale: float) -> Forest:
    """The booster's trees take turns at the ``outputs``."""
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
