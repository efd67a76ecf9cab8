"""Chooses the evaluator for an environment, and checks an evaluator that the user chose."""

from collections.abc import Sequence
from dataclasses import replace

from gpmd_agent.evaluators import Network, Noisy, Replay, Rollout
from gpmd_agent.evaluators.network.evaluator import default_network
from gpmd_agent.evaluators.shared.base import Evaluator
from gpmd_agent.problems.budget import Budget
from gpmd_agent.regularizers import Regularizer
from gpmd_envs.checks import one_of
from gpmd_envs.play.adapters import AnyEnv, spaces_of
from gpmd_envs.play.env import model_behind
from gpmd_envs.play.wrappers import follows_its_table
from gpmd_envs.simulation.memory import hides_state
from gpmd_envs.simulation.simulator import is_simulator
from gpmd_envs.spaces.actions.components import Components
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.candidates import Candidates
from gpmd_envs.spaces.grids import with_levels
from gpmd_envs.spaces.index import has_floats
from gpmd_envs.spaces.layout import has_amounts


def for_actions(
    evaluator: str | Evaluator,
    env: AnyEnv,
    regularizer: Regularizer | None,
    algorithm: str,
    levels: object,
) -> str | Evaluator:
    """Check ``evaluator`` and the other settings against the environment's action space.

    For most action spaces, ``evaluator`` is returned unchanged. ``Quantities`` can only be learned
    from rollouts with a network, so the result is then a ``Rollout``. They have no action
    probabilities either, so the settings that need probabilities are refused.
    """
    if not has_amounts(spaces_of(env)[1]):
        return evaluator
    if regularizer is not None:
        raise ValueError(
            f"{regularizer!r} is a rule on probabilities, and Quantities have none; state it as a "
            "Limit or a Budget, or subtract it from the reward as a penalty"
        )
    if algorithm != "gpmd":
        raise ValueError(
            f"the {algorithm!r} algorithm needs probabilities of actions, which Quantities do not "
            "have; use algorithm='gpmd'"
        )
    if levels is not None:
        raise ValueError(
            "Quantities need no action_levels, since they are not put on a grid; leave "
            "action_levels out, or use a plain Box to get a grid"
        )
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
        raise ValueError(
            "the network for Quantities takes no features; leave features= out, and compute the "
            "features as part of the observation"
        )
    return evaluator


def chosen_evaluator(
    evaluator: str | Evaluator,
    automatic: bool,
    env: AnyEnv,
    budgets: Sequence[Budget],
    levels: object,
    memory: int,
    average: bool,
    duration: str | None,
) -> Evaluator:
    """Return the evaluator to use, with a network if one of the requested features needs it.

    Args:
        evaluator: The result of ``for_actions``.
        automatic: Whether the user asked for ``evaluator="auto"``.
        env: The environment, already wrapped to provide the memory.
        budgets: The limits on expected costs.
        levels: The ``action_levels`` of ``GPMD``.
        memory: The number of past steps that the policy sees.
        average: Whether the objective is the long-run average reward.
        duration: The key of ``info`` with a step's length in time, or None if all steps count
            equally.
    """
    chosen = _evaluator(evaluator, env, budgets, levels)
    candidates = isinstance(spaces_of(env)[1], Candidates)
    if duration == "duration" and not budgets and _plays_a_timed_model(chosen, env):
        duration = None
    needs = {
        "average=True": average,
        "weighting by the steps' durations": duration,
        "Candidates": candidates,
    }
    for feature in (name for name, used in needs.items() if used):
        chosen = _with_network(chosen, automatic, feature, env)
    return _for_hidden_state(chosen) if memory or hides_state(env) else chosen


def in_parts(evaluator: Evaluator, parts: int) -> Evaluator:
    """Make a ``Rollout`` with a network choose its actions in the same form as a baseline does.

    ``parts`` is the number of parts of an action that the baseline chooses separately, or 1 if it
    chooses whole actions. A ``by_part`` that the user has set is left unchanged.
    """
    if not isinstance(evaluator, Rollout) or evaluator.network is False:
        return evaluator
    return replace(evaluator, by_part=parts > 1) if evaluator.by_part is None else evaluator


def _evaluator(
    evaluator: str | Evaluator, env: object, budgets: Sequence[Budget], levels: object
) -> Evaluator:
    if isinstance(evaluator, Evaluator):
        return evaluator
    observations, actions = spaces_of(env)
    if evaluator == "network":
        return default_network(observations)
    if evaluator == "auto":
        if is_simulator(env):
            return Rollout()
        by_component = isinstance(learned_actions(with_levels(actions, levels)), Components)
        if by_component or has_floats(observations):
            return default_network(observations)
        observed = any(isinstance(budget.cost, str) for budget in budgets)
        return Rollout() if follows_its_table(env) and not observed else Replay()
    ready = [
        name
        for name, kind in Evaluator.by_name.items()
        if kind is not Noisy and not kind.__abstractmethods__
    ]
    return Evaluator.by_name[one_of("evaluator", evaluator, ["auto", *ready])]()


def _plays_a_timed_model(evaluator: Evaluator, env: AnyEnv) -> bool:
    """Whether ``env`` follows a known model with step durations, and the evaluator uses that model.

    A tabular evaluator can then discount by the durations, so no network is needed.
    """
    model = model_behind(env)
    if model is None or model.durations is None or not follows_its_table(env):
        return False
    restarts = isinstance(evaluator, Rollout) and evaluator.restart is not None
    return evaluator.needs_model and not restarts


def _with_network(evaluator: Evaluator, automatic: bool, feature: str, env: AnyEnv) -> Evaluator:
    """Return an evaluator that uses a network, which ``feature`` needs, or raise ``ValueError``."""
    if isinstance(evaluator, Network):
        return evaluator
    if automatic and not is_simulator(env) and not has_amounts(spaces_of(env)[1]):
        return default_network(spaces_of(env)[0])
    if isinstance(evaluator, Rollout) and evaluator.network is not False and not evaluator.eps_eval:
        return replace(evaluator, network=evaluator.network or True)
    raise ValueError(
        f"{feature} needs a network, and the {evaluator.name!r} evaluator uses a table of states "
        "here; use the 'network' or 'rollout' evaluator, or call solve if you have the model"
    )


def _for_hidden_state(evaluator: Evaluator) -> Evaluator:
    """Adapt the evaluator to a policy with a memory, or to a simulator with a hidden state.

    An observation then does not determine the environment's state. An evaluator that would start a
    step from an observation alone is therefore refused, and rollouts get a network.
    """
    if not isinstance(evaluator, Rollout):
        if evaluator.needs_model:
            raise ValueError(
                f"the {evaluator.name!r} evaluator needs a model, so it takes no memory; give "
                "memory=0, or use an evaluator that learns from steps"
            )
        return evaluator
    if evaluator.restart:
        raise ValueError("restart= cannot restore a memory or a hidden state; leave restart= out")
    if evaluator.network is False or evaluator.eps_eval:
        raise ValueError(
            "rollouts with a memory or a hidden state need a network; to learn a table of states, "
            "use the 'replay' evaluator"
        )
    return replace(evaluator, network=evaluator.network or True)
