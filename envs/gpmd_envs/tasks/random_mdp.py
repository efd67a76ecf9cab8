"""The two tasks of the paper's experiments (Zhan et al., section 5)."""

from typing import Any

import numpy as np

from gpmd_envs.checks import require_count, require_memory
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.model import Model
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.numerics.arrays import Floats, Ints, in_pieces
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.linear import lookahead
from gpmd_envs.play.env import TabularEnv


class RandomMDP(TabularEnv):
    """A random MDP in which each state-action pair has ``n_successors`` equally likely successors.

    The successors of a pair are distinct random states. The reward is r(s, a) = U(s, a)·U(s), with
    both factors uniform on [0, 1]. The initial state is uniform, and episodes never terminate. The
    model's randomness comes from ``mdp_seed`` alone.
    """

    def __init__(
        self,
        n_states: int = 200,
        n_actions: int = 50,
        n_successors: int = 20,
        mdp_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        shape = require_count("n_states", n_states), require_count("n_actions", n_actions)
        pairs = shape[0] * shape[1]
        width = require_count("n_successors", n_successors)
        if width > n_states:
            raise ValueError(f"n_successors is {width}, but there are only {n_states} states")
        require_memory(pairs * (12.0 * width + 70), f"a model of {pairs * width:,} transitions")
        rng = np.random.default_rng(require_count("mdp_seed", mdp_seed, least=0))
        rewards = rng.random(shape) * rng.random((shape[0], 1))
        successors = np.empty((pairs, width), np.int32)
        last_use = np.full(shape[0], -1)
        rows = 1 + 1_000_000 // width
        for first in range(0, pairs, rows):
            block = successors[first : first + rows]
            _draw_subsets(rng.random(block.shape), first, last_use, block)
        indptr = np.arange(pairs + 1) * width
        probabilities = in_pieces(np.broadcast_to(1 / width, successors.size), float)
        outcomes = Outcomes(shape, indptr, successors.ravel(), probabilities)
        super().__init__(TabularMDP(outcomes, rewards), render_mode)


class ConstrainedMDP(RandomMDP):
    """A ``RandomMDP`` that caps the optimal action's probability in ``n_capped`` random states.

    The attribute ``caps`` has the shape (S, A). It holds the largest allowed probability, ``cap``,
    for each capped state-action pair, and infinity elsewhere. ``info["cost"]`` is 1 after a capped
    pair is taken, and 0 after any other pair. ``gamma`` is only used to compute the optimal policy
    whose actions are capped.
    """

    def __init__(
        self,
        n_states: int = 200,
        n_actions: int = 50,
        n_successors: int = 20,
        mdp_seed: int = 0,
        n_capped: int = 10,
        cap: float = 0.1,
        gamma: float = 0.9,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(n_states, n_actions, n_successors, mdp_seed, render_mode)
        if require_count("n_capped", n_capped, least=0) > n_states:
            raise ValueError(f"n_capped is {n_capped}, but there are only {n_states} states")
        if not (0 < cap <= 1 and 0 <= gamma < 1):
            raise ValueError(f"cap must lie in (0, 1] and gamma in [0, 1), got {cap} and {gamma}")
        rng = np.random.default_rng([int(mdp_seed), 1])
        states = rng.choice(self.mdp.n_states, int(n_capped), replace=False)
        self.caps = np.full(self.mdp.shape, np.inf)
        self.caps[states, _optimal_actions(self.mdp, float(gamma))[states]] = cap

    def _info(self, pair: int | None = None) -> dict[str, Any]:
        return {} if pair is None else {"cost": float(self.caps.item(pair) < np.inf)}


def _optimal_actions(mdp: Model, gamma: float) -> Ints:
    v = np.zeros(mdp.n_states)
    while True:
        q = lookahead(mdp.dynamics, mdp.rewards, v, gamma)
        change = q.max(axis=1) - v
        # If all values change by the same amount, the greedy actions no longer change.
        if np.ptp(change) < 1e-11:
            return q.argmax(axis=1)
        v += change - change.mean()


@kernel
def _draw_subsets(uniform: Floats, first: int, last_use: Ints, out: Ints) -> None:
    """Fill each row with a uniformly random subset of the states, by Floyd's algorithm."""
    rows, width = out.shape
    for row in range(rows):
        for k in range(width):
            newest = len(last_use) - width + k
            pick = int(uniform[row, k] * (newest + 1))
            out[row, k] = newest if last_use[pick] == first + row else pick
            last_use[out[row, k]] = first + row
