"""Lets Stable-Baselines3's callbacks and logger work on an agent.

Importing Stable-Baselines3 imports torch, which is slow, so it is imported only when needed.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_agent.agent.observers import EachStep
from gpmd_agent.agent.training import Observer, StoppingRule
from gpmd_envs.files.writing import PathLike
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.play.wrappers import time_limit


def is_callback(callback: object) -> bool:
    return hasattr(callback, "init_callback")


def as_vec_env(env: AnyEnv) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv

    if not isinstance(env, gym.Env):
        return env
    space: Any = env.observation_space
    parts = getattr(space, "spaces", [space])
    if any(part.shape is None for part in (parts.values() if isinstance(parts, dict) else parts)):
        env = gym.Wrapper(env)
        env.observation_space = _bufferable(space)
    return DummyVecEnv([lambda: env])


def _bufferable(space: gym.Space, outer: bool = True) -> gym.Space:
    """Return a version of ``space`` for which a ``VecEnv`` can allocate its buffers.

    A ``VecEnv`` makes one array for each top-level part of the space. Parts with no shape, such as
    text and nested spaces, are replaced by spaces of Python objects.
    """
    if outer and isinstance(space, spaces.Dict):
        return spaces.Dict([(name, _bufferable(part, False)) for name, part in space.items()])
    if outer and isinstance(space, spaces.Tuple):
        return spaces.Tuple(_bufferable(part, False) for part in space)
    return gym.Space((), np.object_) if space.shape is None else space


class RunLogger:
    """Wraps SB3's logger, so that the log folders are named and numbered as SB3's are."""

    def __init__(self, agent: Any, name: str, resumed: bool) -> None:
        try:
            from stable_baselines3.common.utils import configure_logger
        except ImportError:
            raise ImportError(
                "tensorboard_log needs Stable-Baselines3: install the 'sb3' extra"
            ) from None
        self.agent = agent
        folder = agent.tensorboard_log
        self.place = folder, name
        self.logger = configure_logger(agent.verbose, folder and str(folder), name, not resumed)

    def write(self, exclude: str | None = None) -> None:
        """Log the run so far under SB3's tags. With a model, the episode return is exact."""
        agent = self.agent
        mdp = self.agent._learner.problem.model
        tags: dict[str, Any] = {"time/total_timesteps": agent.num_timesteps}
        episodes = agent.ep_info_buffer
        if episodes:
            tags["rollout/ep_rew_mean"] = np.mean([each["r"] for each in episodes])
            tags["rollout/ep_len_mean"] = np.mean([each["l"] for each in episodes])
        elif mdp is not None:
            tags["rollout/ep_rew_mean"] = mdp.episode_return(agent.policy, time_limit(agent.env))
        for record in agent.history[-1:]:
            tags["time/fps"] = agent._learner.counter.steps / record["seconds"]
            tags |= {f"train/{name}": record[name] for name in ("value", "eps_opt")}
        for tag, value in tags.items():
            self.logger.record(tag, value, exclude=exclude)
        self.logger.dump(agent.num_timesteps or len(agent.history))


class TensorBoardLog(Observer):
    def __init__(self, run_logger: RunLogger, interval: int) -> None:
        self.run_logger = run_logger
        self.interval = interval

    def iteration(self) -> bool:
        if len(self.run_logger.agent.history) % self.interval == 0:
            self.run_logger.write(exclude="stdout")
        return True


class _AgentAsModel:
    """A proxy for the agent, which adds the attributes that SB3's callbacks expect of a model."""

    def __init__(self, agent: Any, run_logger: RunLogger) -> None:
        self._agent = agent
        self.logger = run_logger.logger
        self.dump_logs = run_logger.write
        self.get_env = cache(agent.get_env)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._agent, name)

    @property
    def n_envs(self) -> int:
        return getattr(self._agent.env, "num_envs", 1)

    def get_vec_normalize_env(self) -> None:
        return None

    def save(self, path: PathLike) -> None:
        """Save the agent, adding ``.zip`` to a path with no suffix, as SB3's callbacks expect."""
        self._agent.save(path if Path(path).suffix else f"{path}.zip")


class Callback(EachStep):
    def __init__(self, agent: Any, callback: Any, run_logger: RunLogger) -> None:
        from stable_baselines3.common import callbacks

        super().__init__(agent, self._on_step)
        self.callback = callback
        self.model = _AgentAsModel(agent, run_logger)
        self._name = run_logger.place[1]
        nested = list(_with_children(callback))
        self._bars = [each for each in nested if isinstance(each, callbacks.ProgressBarCallback)]
        for each in nested:
            if isinstance(each, callbacks.StopTrainingOnMaxEpisodes) and not self.plays:
                raise ValueError(
                    f"{type(each).__name__} counts episodes, and the {agent.evaluator.name!r} "
                    "evaluator plays none; limit total_timesteps or iterations instead"
                )

    def start(self, limits: StoppingRule) -> None:
        super().start(limits)
        self.locals |= {"tb_log_name": self._name, "callback": self.callback}
        self._origin = self.agent.num_timesteps
        self.callback.init_callback(self.model)
        self.callback.on_training_start(self.locals, {})
        self.callback.on_rollout_start()

    def progress(self) -> None:
        """Set SB3's progress bars to the true number of steps.

        SB3's bar assumes that each call of the callback is one step in every sub-environment, which
        need not be true here.
        """
        for bar in self._bars:
            bar.pbar.update(self.agent.num_timesteps - self._origin - bar.pbar.n)

    def iteration(self) -> bool:
        goes_on = super().iteration()
        self.callback.on_rollout_end()
        self.callback.on_rollout_start()
        self.progress()
        return goes_on

    def end(self) -> None:
        self.progress()
        self.callback.on_training_end()

    def _on_step(self, locals_: dict[str, Any], _globals: object) -> bool:
        self.callback.update_locals(locals_)
        return self.callback.on_step()


def _with_children(callback: object) -> Iterator[object]:
    """Yield ``callback``, and recursively all the callbacks that are nested in it."""
    yield callback
    children = [getattr(callback, name, None) for name in ("callback", "callback_on_new_best")]
    for child in filter(is_callback, [*children, *getattr(callback, "callbacks", ())]):
        yield from _with_children(child)
