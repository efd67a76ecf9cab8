"""What the wrappers around an environment do to it."""

from collections.abc import Iterator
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


def is_passive(wrapper: gym.Wrapper) -> bool:
    def harmless(method: Any) -> bool:
        owner, library = method.__qualname__.split(".")[0], method.__module__.split(".")[0]
        return owner in (*_PASSIVE, "Wrapper") and library in ("gymnasium", "stable_baselines3")

    return harmless(type(wrapper).step) and harmless(type(wrapper).reset)


def follows_its_table(env: Any) -> bool:
    """Whether ``env`` is a ``TabularEnv`` whose wrappers are known to leave the dynamics alone."""
    for wrapper in layers(env):
        harmless = type(wrapper) is wrappers.TimeLimit or is_passive(wrapper)
        if not harmless or hasattr(type(wrapper), "action_masks"):
            return False
    core = type(env.unwrapped) if isinstance(env, gym.Env) else object
    methods = "step", "reset", "action_masks"
    return all(getattr(core, name, None) is getattr(TabularEnv, name) for name in methods)


def time_limit(env: Any, default: int = DEFAULT_TIME_LIMIT) -> int:
    """The number of steps after which ``env`` truncates an episode, or else the default."""
    limits = (w._max_episode_steps for w in layers(env) if isinstance(w, wrappers.TimeLimit))
    return min(limits, default=default)
