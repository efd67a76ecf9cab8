"""Small environments and user-made regularizers for the tests."""

import cvxpy as cp
import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from gpmd_agent.regularizers import Regularizer


class Largest(Regularizer):
    """h(p) = max p: not separable, and not smooth."""

    def value(self, p, states):
        return p.max(axis=1)

    def subgradient(self, p, states):
        return np.eye(p.shape[1])[p.argmax(axis=1)]

    def convex_form(self, x):
        return cp.sum(cp.max(x, axis=1))


class Roughness(Regularizer):
    """h_s(p) = (s + 1)·‖differences of p‖₂: state-dependent, and smooth but for one point."""

    def value(self, p, states):
        return (states + 1) * np.linalg.norm(np.diff(p), axis=1)

    def subgradient(self, p, states):
        unit = np.diff(p) / np.maximum(np.linalg.norm(np.diff(p), axis=1, keepdims=True), 1e-300)
        return -(states + 1)[:, None] * np.diff(unit, prepend=0, append=0)

    def convex_form(self, x):
        return np.arange(1, x.shape[0] + 1) @ cp.norm(cp.diff(x, axis=1), axis=1)


class Matching(gym.Env):
    """Shows one of ``shown``, and pays 1 for the action at the same place in ``wanted``."""

    def __init__(self, observation_space, action_space, shown, wanted):
        self.observation_space, self.action_space = observation_space, action_space
        self.shown, self.wanted = shown, wanted

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.integers(len(self.shown))
        return self.shown[self.place], {}

    def step(self, action):
        assert self.action_space.contains(action), action
        reward = float(same(self.action_space, action, self.wanted[self.place]))
        return self.reset()[0], reward, False, False, {}


def same(space, a, b):
    return np.array_equal(gym.spaces.flatten(space, a), gym.spaces.flatten(space, b))


class Corridor(gym.Env):
    """Walks 0, 1, 2, 3 whatever the action, so any other transition was made up.

    Action 1 ends the episode at 3, and action 0 is truncated there. Action 2 pays most, but is
    masked in odd states, where taking it raises.
    """

    def __init__(self, masks="info"):
        self.observation_space, self.action_space, self.masks = Discrete(4), Discrete(3), masks
        self.steps = 0
        if masks == "method":
            self.action_masks = self._mask

    def _mask(self):
        return np.array([1, 1, self.place % 2 == 0], np.int8)

    def _info(self):
        return {"action_mask": self._mask()} if self.masks == "info" else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, self._info()

    def step(self, action):
        assert self._mask()[action], "a masked action was sent"
        self.place, self.steps = self.place + 1, self.steps + 1
        over = self.place == 3
        return (
            self.place,
            float(action),
            bool(over and action),
            bool(over and not action),
            self._info(),
        )


class Opaque(gym.Env):
    """Offers only ``reset`` and ``step`` of another environment, and counts what it is sent."""

    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._reset, self._step = env.reset, env.step
        self.sent = np.zeros((env.observation_space.n, env.action_space.n), int)

    def reset(self, *, seed=None, options=None):
        self._state, info = self._reset(seed=seed)
        return self._state, info

    def step(self, action):
        self.sent[self._state, action] += 1
        self._state, *rest = self._step(action)
        return self._state, *rest
