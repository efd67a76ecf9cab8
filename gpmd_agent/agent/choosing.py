"""Chooses the evaluator for an environment, or refuses the one that the user chose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpmd_agent.evaluators import Network, Noisy, Replay, Rollout
from gpmd_agent.evaluators.network.evaluator import default_network
from gpmd_agent.evaluators.shared.base import Evaluator
from gpmd_agent.problems.budget import Budget
from gpmd_agent.regularizers import Regularizer
from gpmd_envs.checks import one_of
from gpmd_envs.play.adapters import spaces_of
from gpmd_envs.play.env import model_behind
from gpmd_envs.play.wrappers import follows_its_table
from gpmd_envs.simulation.memory import hides_state
from gpmd_envs.simulation.simulator import is_simulator
from gpmd_envs.spaces.actions.components import Components
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.candidates import Candidates
from gpmd_envs.spaces.grids import with_levels
from gpmd_envs.spaces.index import has_floats
from gpmd_envs.spaces.quantities import Quantities


def for_actions(
    evaluator: str | Evaluator,
    env: Any,
    regularizer: Regularizer | None,
    algorithm: str,
    levels: Any,
) -> str | Evaluator:
    """The user's ``evaluator``, or the only one that can learn the environment's actions.

    ``Quantities`` are learned from rollouts, and refuse the settings that need probabilities.
    """
    if not isinstance(spaces_of(env)[1], Quantities):
        return evaluator
    if regularizer is not None:
        raise ValueError(
            f"{regularizer!r} is a rule on probabilities, and Quantities have none; state it as a "
            "Limit or a Budget, or take it off the reward"
        )
    if algorithm != "gpmd":
        raise ValueError(f"the {algorithm!r} algorithm needs probabilities; Quantities take 'gpmd'")
    if levels is not None:
        raise ValueError("Quantities need no action_levels; for a grid, use a plain Box")
    if isinstance(evaluator, str) and evaluator in ("auto", "rollout"):
        return Rollout()
    if not isinstance(evaluator, Rollout):
        raise ValueError(
            f"the {getattr(evaluator, 'name', evaluator)!r} evaluator cannot roll out, and "
            "Quantities are learned from rollouts; use 'rollout', or a plain Box"
        )
    if evaluator.network is False or evaluator.eps_eval:
        raise ValueError("Quantities are learned by a network, so leave network and eps_eval out")
    if getattr(evaluator.network, "features", None) is not None:
        raise ValueError("the network for Quantities takes no features; compute them in the state")
    return evaluator


def chosen_evaluator(
    evaluator: str | Evaluator,
    automatic: bool,
    env: Any,
    budgets: Sequence[Budget],
    levels: Any,
    memory: int,
    average: bool,
    duration: str | None,
) -> Evaluator:
    """The evaluator's settings, with a network wherever a feature needs one.

    Args:
        evaluator: What ``for_actions`` gave.
        automatic: Whether the user left the choice to us.
        env: The environment, with its memory.
        budgets: As for ``GPMD``, and so are the remaining arguments.
    """
    chosen = _evaluator(evaluator, env, budgets, levels)
    candidates = isinstance(spaces_of(env)[1], Candidates)
    if duration == "duration" and not budgets and _plays_a_timed_model(chosen, env):
        duration = None
    needs = {
        "average=True": average,
        "going by the steps' durations": duration,
        "Candidates": candidates,
    }
    for feature in (name for name, used in needs.items() if used):
        chosen = _with_network(chosen, automatic, feature, env)
    return _for_hidden_state(chosen) if memory or hides_state(env) else chosen


def _evaluator(
    evaluator: str | Evaluator, env: object, budgets: Sequence[Budget], levels: Any
) -> Evaluator:
    if isinstance(evaluator, Evaluator):
        return evaluator
    observations, actions = spaces_of(env)
    if evaluator == "network":
        return default_network(observations)
    if evaluator == "auto":
        if isinstance(learned_actions(with_levels(actions, levels)), Components):
            return default_network(observations)
        if is_simulator(env):
            return Rollout()
        if has_floats(observations):
            return default_network(observations)
        observed = any(isinstance(budget.cost, str) for budget in budgets)
        return Rollout() if follows_its_table(env) and not observed else Replay()
    ready = [
        name
        for name, kind in Evaluator.by_name.items()
        if kind is not Noisy and not kind.__abstractmethods__
    ]
    return Evaluator.by_name[one_of("evaluator", evaluator, ["auto", *ready])]()


def _plays_a_timed_model(evaluator: Evaluator, env: Any) -> bool:
    """Whether the evaluator reads a model with durations, which a table can then discount by."""
    model = model_behind(env)
    if model is None or model.durations is None or not follows_its_table(env):
        return False
    restarts = isinstance(evaluator, Rollout) and evaluator.restart is not None
    return evaluator.needs_model and not restarts


def _with_network(evaluator: Evaluator, automatic: bool, feature: str, env: Any) -> Evaluator:
    """The evaluator for a ``feature`` that only a network has."""
    if isinstance(evaluator, Network):
        return evaluator
    if automatic and not is_simulator(env) and not isinstance(spaces_of(env)[1], Quantities):
        return default_network(spaces_of(env)[0])
    if isinstance(evaluator, Rollout) and evaluator.network is not False and not evaluator.eps_eval:
        return replace(evaluator, network=evaluator.network or True)
    raise ValueError(
        f"{feature} needs a network, and the {evaluator.name!r} evaluator has a table here; use "
        "'network' or 'rollout', or solve if you have the model"
    )


def _for_hidden_state(evaluator: Evaluator) -> Evaluator:
    """Refuses an evaluator that would start a step from an observation alone."""
    if not isinstance(evaluator, Rollout):
        if evaluator.needs_model:
            raise ValueError(
                f"the {evaluator.name!r} evaluator needs a model, so it takes no memory"
            )
        return evaluator
    if evaluator.restart:
        raise ValueError("restart= cannot restore a memory or a hidden state; leave it out")
    if evaluator.network is False or evaluator.eps_eval:
        raise ValueError(
            "rollouts with a memory or a hidden state need a network; for a table, use 'replay'"
        )
    return replace(evaluator, network=evaluator.network or True)
