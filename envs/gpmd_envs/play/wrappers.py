"""Inspects an environment's wrappers, and temporarily disables time limits or normalization."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import gymnasium as gym
from gymnasium import wrappers

from gpmd_envs.play.adapters import AnyEnv, is_vec_env
from gpmd_envs.play.env import TabularEnv

# The episode length that is used for reporting returns, if the environment has no time limit.
DEFAULT_TIME_LIMIT = 200

# Passive wrappers only record, render or check, and do not change any step.
_PASSIVE = (
    "Monitor",
    "RecordEpisodeStatistics",
    "RenderCollection",
    "RecordVideo",
    "HumanRendering",
    "PassiveEnvChecker",
    "OrderEnforcing",
)


def layers(env: object) -> Iterator[gym.Wrapper]:
    """The wrappers of ``env``, from the outside in."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def is_passive(wrapper: gym.Env) -> bool:
    return _is_passive(type(wrapper))  # type: ignore[arg-type]


@lru_cache
def _is_passive(kind: Any) -> bool:
    def harmless(method: Any) -> bool:
        owner = method.__qualname__.split(".")[0]
        library = method.__module__.split(".")[0]
        return owner in (*_PASSIVE, "Wrapper") and library in ("gymnasium", "stable_baselines3")

    return harmless(kind.step) and harmless(kind.reset)


def follows_its_table(env: object) -> bool:
    return behaves_as(env, TabularEnv)


def behaves_as(env: object, kind: type) -> bool:
    """Whether ``env`` is an instance of ``kind`` whose dynamics no subclass or wrapper changes."""
    for wrapper in layers(env):
        harmless = type(wrapper) is wrappers.TimeLimit or is_passive(wrapper)
        restricts = hasattr(type(wrapper), "action_masks") or hasattr(
            type(wrapper), "action_limits"
        )
        if not harmless or restricts:
            return False
    core = type(env.unwrapped) if isinstance(env, gym.Env) else object
    methods = "step", "reset", "action_masks", "action_limits"
    return all(getattr(core, name, None) is getattr(kind, name, None) for name in methods)


class TimeLimits:
    """The time limits of each sub-environment, which can be lifted temporarily.

    A time limit cannot be seen or lifted if the environment enforces it in its own code, or runs in
    another process.
    """

    def __init__(self, env: AnyEnv) -> None:
        # The sub-environments, if ``env`` is a vector environment that runs in this process.
        inner = getattr(env.unwrapped, "envs", [env])
        self._limits = list(map(_time_limits, inner))

    def steps(self, i: int) -> float:
        """Return the time limit of sub-environment ``i``, or infinity if no limit can be seen."""
        return min((steps for _, _, steps in self._of(i)), default=math.inf)

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Lift the time limits of all sub-environments until the context ends."""
        for i in range(len(self._limits)):
            self.lift(i)
        try:
            yield
        finally:
            self.restore()

    def lift(self, i: int) -> None:
        for owner, name, _ in self._of(i):
            setattr(owner, name, math.inf)

    def restore(self, i: int | None = None) -> None:
        """Restore the time limits of sub-environment ``i``, or of all sub-environments by default.

        An episode that is already past its limit is truncated at its next step.
        """
        for limits in self._limits if i is None else [self._of(i)]:
            for owner, name, steps in limits:
                setattr(owner, name, steps)

    def keep(self) -> None:
        """Restore all time limits permanently. This object can then no longer see or lift them."""
        self.restore()
        self._limits = []

    def _of(self, i: int) -> list[tuple[object, str, int]]:
        return self._limits[i] if i < len(self._limits) else []


def _time_limits(env: object) -> list[tuple[object, str, int]]:
    """List each time limit of ``env`` as (owning object, attribute name, number of steps)."""
    owners: list[tuple[Any, str]] = [
        (wrapper, "_max_episode_steps")
        for wrapper in layers(env)
        if isinstance(wrapper, wrappers.TimeLimit)
    ]
    core: Any = getattr(env, "unwrapped", None)
    if hasattr(core, "_functions") and core.max_episode_steps:  # A Simulator has its own limit.
        owners.append((core, "max_episode_steps"))
    return [(owner, name, getattr(owner, name)) for owner, name in owners]


def time_limit(env: object, default: Any = DEFAULT_TIME_LIMIT) -> int:
    """The number of steps after which ``env`` truncates an episode, or else the default."""
    return min((steps for _, _, steps in _time_limits(env)), default=default)


def normalizers(env: object) -> list[Any]:
    """The ``VecNormalize`` wrappers of Stable-Baselines3's ``VecEnv``, if ``env`` is one."""
    found = []
    while is_vec_env(env):
        if hasattr(type(env), "normalize_obs"):
            found.append(env)
        env = vars(env).get("venv")
    return found


def observation_normalizers(env: object) -> list[Any]:
    """The ``VecNormalize`` wrappers that normalize observations, from the outside in."""
    return [wrapper for wrapper in normalizers(env) if wrapper.norm_obs]


def must_normalize(env: Any) -> bool:
    """Whether observation normalization must stay on, because another wrapper builds on it.

    That is the case if a wrapper outside a ``VecNormalize``, such as ``VecFrameStack``, changes the
    space of the normalized observations. The raw observations are then not accessible.
    """
    found = observation_normalizers(env)
    return any(wrapper.venv.observation_space != env.observation_space for wrapper in found)


@contextmanager
def frozen(env: AnyEnv) -> Iterator[None]:
    """Within this context, each ``VecNormalize`` freezes its statistics and returns raw rewards.

    The wrappers return raw observations too, unless ``must_normalize(env)`` is true.
    """
    names = ["training", "norm_reward"] + ["norm_obs"] * (not must_normalize(env))
    with ExitStack() as undo:
        for wrapper in normalizers(env):
            for name in names:
                undo.callback(setattr, wrapper, name, getattr(wrapper, name))
                setattr(wrapper, name, False)
        yield
