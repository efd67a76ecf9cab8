"""``load``, which opens any kind of saved file."""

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
    """Open a saved ``GPMD``, ``Solution``, ``Fit`` or ``Tree``.

    A saved file holds no code. The result can predict without further arguments, unless it obeys a
    rule that is a function, or is an agent that keeps to its baseline. ``GPMD.load`` says what an
    agent needs to continue learning.

    Args:
        path: The file that ``save`` wrote.
        env: For an agent, the environment to continue in.
        regularizer: For an agent, a tree or a fit with a network, its regularizer, if that held
            code of your own.
        evaluator: For an agent, its evaluator, if that held code of your own.
        budgets: For an agent, all its budgets, if one of their costs was a function.
        baseline: For an agent, its baseline.

    Returns:
        The object that was saved.

    Raises:
        ValueError: The file is damaged, is from a newer release or is not a saved policy, or an
            argument does not match the saved policy.
        TypeError: An argument is the wrong kind of object.
        OSError: The file cannot be opened.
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
