"""What the wrappers around an environment do to it."""

from typing import Any

import gymnasium as gym
from gymnasium import wrappers

from gpmd_envs.play.env import TabularEnv

DEFAULT_TIME_LIMIT = 200  # For reporting episode returns where an environment sets no limit.

_BYSTANDERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RenderCollection,
    wrappers.RecordVideo,
    wrappers.HumanRendering,
)


def plays_its_table(env: Any) -> bool:
    """Whether ``env`` is a ``TabularEnv`` whose wrappers are known to leave the dynamics alone."""

    def inherits(base: type) -> bool:
        methods = ("step", "reset", "action_masks")
        return all(getattr(type(env), name, None) is getattr(base, name, None) for name in methods)

    while isinstance(env, gym.Wrapper):
        monitor = type(env).__module__ == "stable_baselines3.common.monitor"
        if not (type(env) in _BYSTANDERS or monitor or inherits(gym.Wrapper)):
            return False
        env = env.env
    return isinstance(env, TabularEnv) and inherits(TabularEnv)


def time_limit(env: Any) -> int:
    """The number of steps after which ``env`` truncates an episode, or else the default."""
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    return min(limits, default=DEFAULT_TIME_LIMIT)
