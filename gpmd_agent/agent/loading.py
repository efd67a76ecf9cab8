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
from gpmd_agent.tuning.actors import Rule
from gpmd_agent.tuning.tuned import TunedRule
from gpmd_envs.files.writing import PathLike


def load(
    path: PathLike,
    env: object = None,
    *,
    regularizer: Regularizer | None = None,
    evaluator: Evaluator | None = None,
    budgets: Sequence[Budget] | None = None,
    baseline: object = None,
    rule: Rule | None = None,
) -> Any:
    """Open a saved ``GPMD``, ``Solution``, ``Fit``, ``Tree`` or ``TunedRule``.

    A saved file holds no code. The result can predict without further arguments, unless it obeys a
    hard rule that is a function, is an agent that still acts by its baseline, or is a tuned rule.
    ``GPMD.load`` says what an agent needs to continue learning.

    Args:
        path: The file that ``save`` wrote.
        env: For an agent, the environment to continue in. For a tuned rule, the environment that
            gives the rule its spaces. If that environment is a ``Simulator``, the rule also gets
            its masks or limits from it.
        regularizer: For an agent, a tree or a fit with a network, its regularizer, if that held
            code of your own.
        evaluator: For an agent, its evaluator, if that held code of your own.
        budgets: For an agent, all its budgets, if one of their costs was a function.
        baseline: For an agent, its baseline.
        rule: For a tuned rule, the function that was tuned.

    Returns:
        The object that was saved.

    Raises:
        ValueError: The file is damaged, is from a newer release or is not a saved policy, or an
            argument does not match the saved policy.
        TypeError: An argument is the wrong kind of object.
        OSError: The file cannot be opened.

    Examples:
        Save a solution, and act by it after loading:

        >>> from gpmd_agent import load, solve
        >>> solve("FrozenLake-v1").save("lake.zip")
        >>> action, _ = load("lake.zip").predict(0)
    """
    code = UserCode.checked(regularizer, evaluator, budgets, baseline)
    with opened(path) as content:
        if content["kind"] == "network fit":
            return NetworkFit._restored(content, regularizer)
        if content["kind"] == "tree":
            return Tree._restored(content, regularizer)
        if content["kind"] not in ("agent", "rule"):
            kinds: dict[str, type[Solution]] = {"solution": Solution, "fit": Fit}
            return kinds[content["kind"]]._restored(content)
        is_rule = content["kind"] == "rule"
        found = TunedRule._restored(content) if is_rule else GPMD._restored(content, code)
    if isinstance(found, TunedRule):
        found._attach(env, rule)
    else:
        found._attach(env)
    return found
