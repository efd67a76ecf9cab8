"""Recreates an agent's environment after loading, and matches a new environment to the agent."""

import json
import math
from collections.abc import Hashable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.matching import ABSENT, Matching, places_among
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import axes_of_env
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.tables import Axes, Naming
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Ints
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.play.env import TabularEnv
from gpmd_envs.play.reordering import Reordered, reordered_model
from gpmd_envs.play.wrappers import follows_its_table, observation_normalizers, time_limit


def spec_of(env: object) -> dict[str, Any] | None:
    """Return JSON arguments for ``gym.make`` that recreate ``env``, or None if there are none."""
    spec = env.spec if isinstance(env, gym.Env) else None
    if spec is None or spec.additional_wrappers:
        return None
    env_spec = {**spec.kwargs, "id": spec.id, "max_episode_steps": spec.max_episode_steps}
    try:
        json.dumps(env_spec)
    except TypeError:
        return None
    return env_spec


def make_from_spec(env_spec: dict[str, Any] | None) -> gym.Env:
    # Only an id that is registered already is made: a file must not choose what gets imported.
    if env_spec is None or env_spec["id"] not in gym.registry:
        raise ValueError(
            "this call needs the agent's environment, which cannot be rebuilt from the saved file; "
            "load the agent with GPMD.load(path, env)"
        )
    # For gym.make, max_episode_steps=None means the registered time limit, and −1 means no limit.
    return gym.make(**{**env_spec, "max_episode_steps": env_spec["max_episode_steps"] or -1})


def same_model(old: Any, new: Any) -> bool:
    """Whether two environments are known to behave alike, because both just play the same model.

    If both are the same object, the answer is False, since the user may have changed that
    environment in the meantime.
    """
    if not (follows_its_table(old) and follows_its_table(new)) or old.unwrapped is new.unwrapped:
        return False
    same_limit = time_limit(old, math.inf) == time_limit(new, math.inf)
    return same_limit and old.unwrapped.mdp.fingerprint == new.unwrapped.mdp.fingerprint


def require_raw(env: AnyEnv, objective: Objective, baseline: object) -> None:
    """Refuse ``VecNormalize`` if a baseline, rule or cost would get its normalized observations.

    The normalization statistics drift while the agent learns, so the raw observations cannot be
    recovered from the normalized ones.
    """
    needs = {
        "the baseline": baseline is not None,
        "a rule's function": functions_in(objective.regularizer),
        "a cost function": any(callable(budget.cost) for budget in objective.budgets),
    }
    for name, is_given in needs.items():
        if is_given and observation_normalizers(env):
            raise ValueError(
                f"{name} would be given VecNormalize's observations in place of the real ones; "
                "pass the environment without VecNormalize, since a network scales its own inputs"
            )


def in_own_order(env: AnyEnv, problem: Problem, restarts: bool) -> tuple[Any, Axes | None]:
    """Reorder the states and actions of ``env`` to match the agent's tables, by their labels.

    Args:
        env: The user's environment. It is refused if it lacks one of the agent's labels.
        problem: The agent's problem, whose axes give the order to match.
        restarts: Whether the agent sets the environment's state with the user's ``restart``
            function.

    Returns:
        The environment to learn in, and the axes of ``env``. If no reordering is needed, the result
            is ``env`` itself and None.
    """
    own = problem.axes
    if own.naming is not Naming.POSITIONS:
        return env, None
    problem.spaces.attached(env)  # Raises an error if the spaces differ from the agent's.
    single = getattr(env.unwrapped, "envs", [env])[0]  # The first copy, if env is a vector of them.
    theirs = axes_of_env(single)
    if theirs is None or Matching(own, theirs).same:
        return env, None
    matching = Matching(own, theirs)
    states = _places("state", matching.own.states, matching.source.states)
    actions = _places("action", matching.own.actions, matching.source.actions)
    if single is not env or restarts:
        raise ValueError(
            "the environment lists the agent's states or actions in another order, and they cannot "
            f"be reordered for {'restart=' if restarts else 'a vector environment'}; list them as "
            "agent.states and agent.actions do"
        )
    if problem.fingerprint is None:
        return Reordered(env, states, actions), theirs
    # The problem has a fingerprint, which is a hash of its model, so the model is known. The
    # learner then reads the model instead of taking steps, so the model itself must be reordered.
    ordered: gym.Env = TabularEnv(reordered_model(TabularMDP.from_env(env), states, actions))
    limit = time_limit(env, math.inf)
    return gym.wrappers.TimeLimit(ordered, limit) if limit < math.inf else ordered, theirs


def _places(kind: str, own: Sequence[Hashable], theirs: Sequence[Hashable]) -> Ints:
    places = places_among(own, theirs)
    if (places == ABSENT).any():
        raise ValueError(
            f"the environment has no {kind} {own[int(np.argmin(places))]!r}, which the agent has; "
            f"the environment's {kind}s look like {theirs[0]!r}"
        )
    return places
