"""A Gymnasium environment that plays a ``TabularMDP``."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from gpmd_envs.models.model import Model, pair_name
from gpmd_envs.numerics.arrays import Bools, Floats

Table = dict[int, dict[int, list[tuple[float, int, float, bool]]]]


class TabularEnv(gym.Env[Any, Any]):
    """A Gymnasium environment that samples its steps from a ``TabularMDP``.

    Observations are ``Discrete(S)`` and actions are ``Discrete(A)``. Both are positions in the
    model's tables, whatever labels the model has. Rewards and terminations come from the model. The
    environment never truncates an episode, so wrap it in ``TimeLimit`` if you need a time limit.

    If the model has any unavailable action, ``info["action_mask"]`` flags the actions that are
    available in the current state. If the model has durations, ``info["duration"]`` holds the
    duration of each step. ``reset(options={"state": s})`` starts in state ``s``.

    Args:
        mdp: The model to play.
        render_mode: ``"ansi"`` makes ``render`` return the current state as text. With None,
            nothing is rendered.

    Raises:
        TypeError: ``mdp`` is not a ``TabularMDP``.
        ValueError: ``render_mode`` is neither ``"ansi"`` nor None.
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, mdp: Model, render_mode: str | None = None) -> None:
        if not isinstance(mdp, Model):
            raise TypeError(f"TabularEnv takes a TabularMDP, got {type(mdp).__name__}")
        if render_mode not in (None, "ansi"):
            raise ValueError(f"render_mode must be 'ansi' or None, got {render_mode!r}")
        self.mdp = mdp
        self.render_mode = render_mode
        self.observation_space = Discrete(mdp.n_states)
        self.action_space = Discrete(mdp.n_actions)
        self.labels = mdp.states, mdp.actions
        self.s = -1  # The current state, under the name that the toy-text environments use.
        self._masked = not mdp.available.all()
        self._start = mdp.initial.cumsum()

    @property
    def initial_state_distrib(self) -> Floats:
        return self.mdp.initial

    @cached_property
    def P(self) -> Table:
        """``P[s][a]`` lists ``(probability, next state, reward, terminated)``, as in toy-text."""
        return {
            s: {a: self._listing(s, a) for a in range(self.mdp.n_actions)}
            for s in range(self.mdp.n_states)
        }

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        state = (options or {}).get("state")
        if state is not None and not self.observation_space.contains(state):
            raise ValueError(f"cannot start in {state!r}: the states are {self.observation_space}")
        self.s = self._draw(self._start) if state is None else int(state)
        return self.s, self._info()

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self.s < 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not 0 <= action < self.mdp.n_actions or action != int(action):
            raise ValueError(f"action {action!r} is not in {self.action_space}")
        if self.mdp.terminal[self.s]:
            return self.s, 0.0, True, False, self._info()
        pair = self.s * self.mdp.n_actions + self._carried_out(int(action))
        first, last = self.mdp.outcomes.indptr[pair : pair + 2]
        if first == last:
            raise ValueError(
                f"{pair_name(self.mdp, pair)} is not available; see info['action_mask']"
            )
        outcome = first + self._draw(self.mdp.outcomes.probabilities[first:last].cumsum())
        self.s, reward, terminated = self._outcome(pair, outcome)
        info = self._info(pair)
        if self.mdp.durations is not None:
            info["duration"] = self.mdp.durations.item(pair)
        return self.s, reward, terminated, False, info

    def action_masks(self) -> Bools:
        """Report the available actions, under the method name that sb3-contrib looks for.

        Returns:
            A boolean array of shape (A,), which is true for the actions that are available in the
            current state.
        """
        return self.mdp.available[self.s].copy()

    def render(self) -> Any:
        return self._describe() if self.render_mode == "ansi" else None

    # Subclasses may override the next three methods. They must not override reset or step, because
    # the library only trusts the model to describe an environment whose reset and step are those of
    # this class.

    def _describe(self) -> str:
        return f"state {self.mdp.states[self.s]} (one of {self.mdp.n_states})\n"

    def _carried_out(self, action: int) -> int:
        return action

    def _info(self, pair: int | None = None) -> dict[str, Any]:
        return {"action_mask": self.action_masks().view(np.int8)} if self._masked else {}

    def _draw(self, cumulative: Floats) -> int:
        return int(cumulative.searchsorted(self.np_random.random() * cumulative[-1], side="right"))

    def _outcome(self, pair: int, outcome: int) -> tuple[int, float, bool]:
        mdp = self.mdp
        each = self.mdp.outcomes.rewards
        reward = mdp.rewards.item(pair) if each is None else each.item(outcome)
        ended = mdp.dynamics.targets.item(outcome) == mdp.n_states
        return mdp.outcomes.successors.item(outcome), reward, ended

    def _listing(self, state: int, action: int) -> list[tuple[float, int, float, bool]]:
        if self.mdp.terminal[state]:
            return [(1.0, state, 0.0, True)]
        pair = state * self.mdp.n_actions + action
        held = self.mdp.outcomes
        outcomes = range(held.indptr[pair], held.indptr[pair + 1])
        return [(held.probabilities.item(k), *self._outcome(pair, k)) for k in outcomes]


def model_behind(env: object) -> Model | None:
    """Return the model of a ``TabularEnv`` or of a vector of them, or else None."""
    core = getattr(env, "unwrapped", None)
    core = getattr(getattr(core, "envs", [core])[0], "unwrapped", None)
    return core.mdp if isinstance(core, TabularEnv) else None
