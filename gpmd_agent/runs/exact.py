"""Judges a policy in a known model, where every sum is exact."""

import math
from collections.abc import Sequence

import numpy as np

from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import exactly
from gpmd_envs.models.graph import closed_classes, visited_states
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Floats

# Two exact values that differ by less than this share are the same but for rounding.
_ALIKE = 1e-9


def judged_in_model(
    mdp: Model,
    criteria: Sequence[Criterion],
    costs: Sequence[Floats],
    policy: Sequence[Floats],
    baseline: Sequence[Floats] | None = None,
) -> Evaluation:
    """The exact figures of a policy.

    Args:
        mdp: The model.
        criteria: How the reward is summed, and then how each cost is.
        costs: An (S, A) table for each budget.
        policy: An (S, A) table for each step. The last table serves all later steps.
        baseline: The same for the policy to compare with.
    """

    def value_of(tables: Sequence[Floats]) -> float:
        if misses_its_goal(mdp, criteria[0], tables):
            return -math.inf
        return criteria[0].exact_value(mdp, tables, mdp.rewards)

    value = value_of(policy)
    spent = [x.exact_value(mdp, policy, cost) for x, cost in zip(criteria[1:], costs, strict=True)]
    gain = None
    if baseline is not None:
        other = value_of(baseline)
        alike = math.isfinite(value) and math.isclose(value, other, rel_tol=_ALIKE)
        gain = 0.0 if alike else value - other
    return exactly(value, np.array(spent), f"the exact {criteria[0]} in the model", gain)


def misses_its_goal(mdp: Model, criterion: Criterion, policy: Sequence[Floats]) -> bool:
    """Whether an episode may never end, in a model where that has an infinite cost."""
    if not (mdp.must_end and criterion.by_episode) or criterion.max_steps:
        return False
    endless = (closed_classes(mdp.dynamics, policy[-1]) >= 0) & ~mdp.terminal
    return bool(endless[visited_states(mdp.dynamics, policy[-1], mdp.initial > 0)].any())
