"""Reorders the states and the actions of a labelled model, or of its environment."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from gpmd_envs.models.model import Model
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.play.adapters import AnyEnv, spaces_of
from gpmd_envs.play.env import TabularEnv
from gpmd_envs.play.windows import newest
from gpmd_envs.spaces.actions.listed import ListedActions
from gpmd_envs.spaces.actions.masks import MASK

M = TypeVar("M", bound=Model)


def labels_of(env: AnyEnv) -> tuple[Sequence[Hashable], Sequence[Hashable]] | None:
    """Return the state labels and the action labels of the ``TabularEnv`` inside ``env``.

    The result is None if there is no ``TabularEnv``, or if a wrapper changes its spaces. The
    wrapper that ``memory=`` adds is allowed. The labels then apply to the individual states and
    actions in the history that the policy observes.
    """
    core = env.unwrapped
    observed, taken = spaces_of(env)
    if isinstance(core, TabularEnv) and (newest(observed), taken) == spaces_of(core):
        return core.labels
    return None


def reordered_model(mdp: M, states: Ints, actions: Ints) -> M:
    """The same model, with state ``states[s]`` in row s and action ``actions[a]`` in column a."""
    new_state = np.argsort(states)
    new_action = np.argsort(actions)
    held = mdp.outcomes
    state, action = np.divmod(held.pairs, mdp.n_actions)
    order = np.argsort(new_state[held.successors], kind="stable")
    outcomes = Outcomes.from_rows(
        mdp.shape,
        new_state[state][order],
        new_action[action][order],
        new_state[held.successors][order],
        held.probabilities[order],
        None if held.rewards is None else held.rewards[order],
        None if held.ends is None else held.ends[order],
    )
    return type(mdp)(
        outcomes,
        mdp.rewards[np.ix_(states, actions)] if held.rewards is None else None,
        initial=mdp.initial[states],
        terminal=mdp.terminal[states],
        available=mdp.available[np.ix_(states, actions)],
        states=[mdp.states[s] for s in states.tolist()],
        actions=[mdp.actions[a] for a in actions.tolist()],
        must_end=mdp.must_end,
        durations=None if mdp.durations is None else mdp.durations[np.ix_(states, actions)],
    )


class Reordered(gym.Wrapper[int, int, int, int]):
    """Renumbers the states and the actions of ``env``.

    State ``states[s]`` of ``env`` is observed as s, and action a is passed to ``env`` as
    ``actions[a]``.
    """

    def __init__(self, env: gym.Env, states: Ints, actions: Ints) -> None:
        super().__init__(env)
        self.states = states
        self._shown = np.argsort(states)
        self.actions = actions
        self._inner_actions = ListedActions(env.action_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        state, info = self.env.reset(seed=seed, options=options)
        return int(self._shown[state]), self._info(info)

    def step(self, action: int) -> tuple[int, Any, bool, bool, dict[str, Any]]:
        state, reward, terminated, truncated, info = self.env.step(int(self.actions[action]))
        return int(self._shown[state]), reward, terminated, truncated, self._info(info)

    def action_masks(self) -> Bools:
        return self._mask(self.env.get_wrapper_attr("action_masks")())

    def _info(self, info: dict[str, Any]) -> dict[str, Any]:
        return info | {MASK: self._mask(info[MASK])} if MASK in info else info

    def _mask(self, mask: object) -> Bools:
        return np.frombuffer(self._inner_actions.mask_bytes(mask), bool)[self.actions]
