"""What the wrappers around an environment do to it."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import gymnasium as gym
from gymnasium import wrappers

from gpmd_envs.play.env import TabularEnv

DEFAULT_TIME_LIMIT = 200  # For reporting episode returns where an environment sets no limit.

# These record, draw or check, and leave every step as it is.
_PASSIVE = (
    "Monitor",
    "RecordEpisodeStatistics",
    "RenderCollection",
    "RecordVideo",
    "HumanRendering",
    "PassiveEnvChecker",
    "OrderEnforcing",
)


def layers(env: Any) -> Iterator[gym.Wrapper]:
    """The wrappers of ``env``, from the outside in."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def is_passive(wrapper: gym.Env) -> bool:
    return _is_passive(type(wrapper))  # type: ignore[arg-type]


@lru_cache
def _is_passive(kind: Any) -> bool:
    def harmless(method: Any) -> bool:
        owner, library = method.__qualname__.split(".")[0], method.__module__.split(".")[0]
        return owner in (*_PASSIVE, "Wrapper") and library in ("gymnasium", "stable_baselines3")

    return harmless(kind.step) and harmless(kind.reset)


def follows_its_table(env: Any) -> bool:
    return behaves_as(env, TabularEnv)


def behaves_as(env: Any, kind: type) -> bool:
    """Whether ``env`` is of that kind, and no subclass or wrapper may change its dynamics."""
    for wrapper in layers(env):
        harmless = type(wrapper) is wrappers.TimeLimit or is_passive(wrapper)
        if not harmless or hasattr(type(wrapper), "action_masks"):
            return False
    core = type(env.unwrapped) if isinstance(env, gym.Env) else object
    methods = "step", "reset", "action_masks"
    return all(getattr(core, name, None) is getattr(kind, name) for name in methods)


def time_limit(env: Any, default: Any = DEFAULT_TIME_LIMIT) -> int:
    """The number of steps after which ``env`` truncates an episode, or else the default."""
    limits = [w._max_episode_steps for w in layers(env) if isinstance(w, wrappers.TimeLimit)]
    core: Any = getattr(env, "unwrapped", None)
    if hasattr(core, "_functions") and core.max_episode_steps:  # A Simulator has its own.
        limits.append(core.max_episode_steps)
    return min(limits, default=default)
