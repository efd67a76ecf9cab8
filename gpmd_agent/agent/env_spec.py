"""The part of an ``EnvSpec`` with which a loaded agent makes its environment again."""

import json
from typing import Any

import gymnasium as gym


def spec_of(env: Any) -> dict[str, Any] | None:
    """The arguments for ``gym.make`` that give ``env`` again, if there are any."""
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
        raise ValueError("this needs the agent's environment; load it with GPMD.load(path, env)")
    # To gym.make, a time limit of None means the registered one, and −1 means none.
    return gym.make(**{**env_spec, "max_episode_steps": env_spec["max_episode_steps"] or -1})
