"""A task as every entrant meets it, and how a policy is scored on it."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import solve
from gpmd_agent.regularizers import Bounds, Forbid
from gpmd_envs import TabularMDP

TIME_LIMIT = 200  # For tasks that have none.

Record = dict[str, Any]

Strategy = Callable[[Any, Any, bool], Any]  # (observations, masks, greedy) -> probabilities


class ContestEnv(gym.Wrapper):
    """A task as every method meets it.

    Masks appear as ``action_masks()``. A method that cannot use them is still protected: a masked
    action is replaced by a random allowed one. ``penalty`` is charged per unit of ``info["cost"]``.
    """

    def __init__(self, task: str, penalty: float = 0.0) -> None:
        env = gym.make(task)
        self.limit = getattr(env.spec, "max_episode_steps", None) or TIME_LIMIT
        super().__init__(gym.wrappers.TimeLimit(env, self.limit))
        if not isinstance(env.action_space, gym.spaces.Discrete) or env.action_space.start:
            raise ValueError(f"the contest needs actions 0, 1, 2, ..., got {env.action_space}")
        self.penalty = penalty
        self.actions = int(env.action_space.n)
        self.caps: Any = getattr(env.unwrapped, "caps", None)
        self.masked = bool({"action_mask", "admissible_actions"} & set(self.reset(seed=0)[1]))

    def action_masks(self) -> Any:
        return self.mask

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self._note(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self.mask[action]:
            action = self.np_random.choice(np.flatnonzero(self.mask))
        observation, reward, terminated, truncated, info = self.env.step(int(action))
        self._note(info)
        charged = float(reward) - self.penalty * info.get("cost", 0.0)
        return observation, charged, terminated, truncated, info

    def mask_table(self, mdp: TabularMDP) -> Any:
        """Every state's mask, for exact scoring."""
        core: Any = self.unwrapped
        if hasattr(core, "action_mask"):
            return np.array([core.action_mask(s) for s in range(mdp.n_states)], bool)
        if hasattr(core, "dynamics"):
            listed = core.dynamics["admissible_actions"]
            return np.array([np.isin(range(self.actions), row) for row in listed])
        return mdp.available

    def _note(self, info: dict[str, Any]) -> None:
        self.mask = np.array(info.get("action_mask", np.ones(self.actions)), bool)
        if "admissible_actions" in info:
            self.mask = np.zeros(self.actions, bool)
            self.mask[info["admissible_actions"]] = True


class Scorer:
    """Scores a policy exactly where the task has a table, and on 300 episodes where it has none."""

    def __init__(self, task: str) -> None:
        self.contest_env = ContestEnv(task)
        self.mdp: TabularMDP | None = None
        core = self.contest_env.unwrapped
        if hasattr(type(core), "P") or hasattr(core, "P") or hasattr(core, "dynamics"):
            self.mdp = TabularMDP.from_env(task)
            self.masks = self.contest_env.mask_table(self.mdp)

    def score(self, policy: Strategy, greedy: bool) -> Record:
        if self.mdp is None:
            return {
                "return": np.mean([self._play(policy, greedy, s) for s in range(300)]),
                "breach": 0.0,
            }
        table = np.asarray(policy(np.arange(self.mdp.n_states), self.masks, greedy), float)
        table = table / table.sum(axis=1, keepdims=True)
        replaced = np.where(self.masks, 0.0, table).sum(axis=1) / self.masks.sum(axis=1)
        table = self.masks * (table + replaced[:, None])
        breach = (
            0.0
            if self.contest_env.caps is None
            else max(0.0, (table - self.contest_env.caps).max())
        )
        return {"return": self.mdp.episode_return(table, self.contest_env.limit), "breach": breach}

    def reference_returns(self, gamma: float) -> tuple[float, float]:
        """The returns of the uniform policy and of the optimal one within the masks and caps."""
        uniform = self.score(lambda _, masks, __: masks, False)["return"]
        if self.mdp is None:
            return uniform, np.nan
        rules = Forbid(~self.masks) + Bounds(
            upper=1.0 if self.contest_env.caps is None else self.contest_env.caps
        )
        return uniform, self.mdp.episode_return(
            solve(self.mdp, rules, gamma=gamma).policy, self.contest_env.limit
        )

    def _play(self, policy: Strategy, greedy: bool, seed: int) -> float:
        observation, _ = self.contest_env.reset(seed=10**6 + seed)
        total = 0.0
        over = False
        while not over:
            p = np.asarray(policy([observation], self.contest_env.mask[None], greedy)[0], float)
            action = self.contest_env.np_random.choice(len(p), p=p / p.sum())
            observation, reward, terminated, truncated, _ = self.contest_env.step(action)
            total = total + reward
            over = terminated or truncated
        return total
