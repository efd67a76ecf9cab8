"""Converts the content of a file from version 4 to version 5."""

from collections.abc import Callable

import numpy as np

from gpmd_agent.policies.migrations.defaults import with_defaults
from gpmd_envs.numerics.arrays import State


def from_version_4(content: State) -> State:
    """Each change of the format is one function here. They run in the order of this list."""
    changes: list[Callable[[State], State]] = [
        with_defaults,
        _with_problem_tag,
        _with_check_as_evaluation,
    ]
    for change in changes:
        content = change(content)
    return content


def _with_problem_tag(content: State) -> State:
    """Version 4 did not name the kind of an agent's problem, but the problem's keys show it."""
    if content["kind"] != "agent":
        return content
    if "groups" in content:
        tag = "quantities"
    elif "ordinal" in content:
        tag = "candidates" if content["spaces"][1]["kind"] == "Candidates" else "features"
    else:
        tag = "model" if "fingerprint" in content else "visited"
    return content | {"problem": tag}


def _with_check_as_evaluation(content: State) -> State:
    """Move the costs' intervals from the check of the budgets into the agent's evaluation.

    Version 3 had no confirming runs, so its check kept the intervals, and version 4 carried them
    along. No runs measured such a policy's value, so the value's interval is the whole line.
    """
    if content["kind"] != "agent" or not content["constraints"].get("checked"):
        return content
    checked = dict(content["constraints"]["checked"])
    intervals = checked.pop("intervals", None)
    episodes = checked.pop("runs", 0)
    content = content | {"constraints": content["constraints"] | {"checked": checked}}
    if intervals is None or content["confirmed"]:
        return content
    evaluation = {
        "value": np.nan,
        "interval": (-np.inf, np.inf),
        "gain": None,
        "gain_interval": None,
        "costs": checked["costs"],
        "cost_intervals": [(low, high) for low, high in intervals.tolist()],
        "basis": "the runs that checked the budgets, which did not measure the value",
        "episodes": episodes,
    }
    confirmed = {"evaluation": evaluation, "penalty": 0.0, "scale": 0.0, "steps": content["steps"]}
    return content | {"confirmed": confirmed}
