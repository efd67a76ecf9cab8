"""Converts the content of a file from version 1 to version 2."""

from gpmd_envs.numerics.arrays import State


def from_version_1(content: State) -> State:
    """Convert version 1, which held only agents. Those agents had no budgets."""
    settings = {**content["settings"], "budgets": []}
    added: State = {"kind": "agent", "kept": None, "origin": 0, "final": [], "settings": settings}
    estimator = content["estimator"]
    if settings["evaluator"]["name"] == "trajectory":
        estimator = {**estimator, "hopeful": estimator["q"]}
    return {**content, **added, "estimator": estimator}
