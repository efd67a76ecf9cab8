"""Lets Stable-Baselines3's callbacks and logger work on an agent.

Importing Stable-Baselines3 imports torch, so that is put off until one of them is used.
"""

from pathlib import Path
from typing import Any

import gymnasium as gym

from gpmd_agent.agent.observers import EachStep
from gpmd_agent.agent.training import Limits, Observer
from gpmd_envs.files.writing import PathLike
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.play.wrappers import time_limit


def is_callback(callback: Any) -> bool:
    return hasattr(callback, "init_callback")


def as_vec_env(env: Any) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv([lambda: env]) if isinstance(env, gym.Env) else env


def new_logger(verbose: int, folder: PathLike | None, name: str, resumed: bool) -> Any:
    """SB3's own logger, so that runs are laid out and numbered as its runs are."""
    try:
        from stable_baselines3.common.utils import configure_logger
    except ImportError:
        raise ImportError(
            "tensorboard_log needs Stable-Baselines3: install the 'sb3' extra"
        ) from None
    return configure_logger(verbose, folder and str(folder), name, reset_num_timesteps=not resumed)


class _Model:
    """The agent, with what SB3's callbacks expect of a model."""

    def __init__(self, agent: Any, logger: Any) -> None:
        self._agent, self.logger = agent, logger
        self._env = as_vec_env(agent.env)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._agent, name)

    def get_env(self) -> Any:
        return self._env

    def get_vec_normalize_env(self) -> None:
        return None

    def dump_logs(self) -> None:
        self.logger.dump(self.num_timesteps)

    def save(self, path: PathLike) -> None:
        """Callbacks count on a missing suffix being added."""
        self._agent.save(path if Path(path).suffix else f"{path}.zip")


class Callback(EachStep):
    def __init__(self, agent: Any, callback: Any, logger: Any) -> None:
        super().__init__(agent, self._on_step)
        self.callback, self.model = callback, _Model(agent, logger)

    def start(self, limits: Limits) -> None:
        super().start(limits)
        self.callback.init_callback(self.model)
        self.callback.on_training_start(self.locals, {})
        self.callback.on_rollout_start()

    def iteration(self) -> bool:
        goes_on = super().iteration()
        self.callback.on_rollout_end()
        self.callback.on_rollout_start()
        return goes_on

    def end(self) -> None:
        self.callback.on_training_end()

    def _on_step(self, locals_: dict[str, Any], _globals: Any) -> bool:
        self.callback.update_locals(locals_)
        return self.callback.on_step()


class Log(Observer):
    """Writes each iteration under SB3's tags. With a model, the episode return is the exact one."""

    def __init__(self, agent: Any, logger: Any, mdp: TabularMDP | None) -> None:
        self.agent, self.logger, self.mdp = agent, logger, mdp

    def iteration(self) -> bool:
        agent, record = self.agent, self.agent.history[-1]
        episode_return = record.get("episode_return")
        if self.mdp is not None:
            episode_return = self.mdp.episode_return(agent.policy, time_limit(agent.env))
        tags = {
            "rollout/ep_rew_mean": episode_return,
            "rollout/ep_len_mean": record.get("episode_length"),
            "time/fps": record["timesteps"] / record["seconds"],
            "train/value": record["value"],
            "train/eps_opt": record["eps_opt"],
        }
        for tag, value in tags.items():
            if value is not None:
                self.logger.record(tag, value, exclude="stdout")
        self.logger.dump(record["timesteps"] or record["iteration"])
        return True
