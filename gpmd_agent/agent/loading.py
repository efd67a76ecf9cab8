"""``load``: any saved file."""

from collections.abc import Sequence
from typing import Any

from gpmd_agent.agent.gpmd import GPMD
from gpmd_agent.agent.saving import UserCode
from gpmd_agent.evaluators.shared.base import Evaluator
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.planning.solution import Solution
from gpmd_agent.policies.archive import opened
from gpmd_agent.problems.budget import Budget
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.trees.tree import Tree
from gpmd_envs.files.writing import PathLike


def load(
    path: PathLike,
    env: object = None,
    *,
    regularizer: Regularizer | None = None,
    evaluator: Evaluator | None = None,
    budgets: Sequence[Budget] | None = None,
    baseline: object = None,
) -> Any:
    """Open a saved ``GPMD``, ``Solution``, ``Fit`` or ``Tree``. It can predict as it is.

    The other arguments are for an agent, as in ``GPMD.load``. A tree, or a fit with a network,
    takes its ``regularizer`` again too, if that holds code of yours.
    """
    code = UserCode.checked(regularizer, evaluator, budgets, baseline)
    with opened(path) as content:
        if content["kind"] == "network fit":
            return NetworkFit._restored(content, regularizer)
        if content["kind"] == "tree":
            return Tree._restored(content, regularizer)
        if content["kind"] != "agent":
            kinds: dict[str, type[Solution]] = {"solution": Solution, "fit": Fit}
            return kinds[content["kind"]]._restored(content)
        agent = GPMD._restored(content, code)
    agent._attach(env)
    return agent
