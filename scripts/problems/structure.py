"""Inspection and maintenance of a structure with hidden damage (IMPRL, arXiv 2603.11884)."""

from typing import Any

import numpy as np
from gymnasium.spaces import MultiDiscrete

from gpmd_envs.numerics.arrays import Floats, Ints
from scripts.problems.scored import Simulated

REPLACE, INSPECT = 1, 2  # The action 0 leaves a part alone.
FAILED = 2  # A part's damage is 0 when it is sound, and 1 when it is worn.
PARTS = np.arange(4)
# For each part and damage, the chance that the damage grows by one in a step.
WORSENING = np.array([[0.18, 0.13, 0], [0.28, 0.22, 0], [0.21, 0.15, 0], [0.28, 0.22, 0]])
PRICES = np.array([[0, 50, 5], [0, 30, 3], [0, 80, 8], [0, 90, 4]])  # By part and action.
REPLACEMENT_WORKS = np.array([0.95, 0.9, 0.98, 1])
# For each part and damage, the chance of each reading of an inspection.
READINGS = np.array(
    [
        [[right, 1 - right, 0], [(1 - right) / 2, right, (1 - right) / 2], [0, 1 - found, found]]
        for right, found in ((0.8, 0.95), (0.85, 0.9), (0.9, 0.98), (0.9, 1))
    ]
)


class Structure(Simulated):
    """A system that works while three of its four parts do. Each may be replaced or inspected.

    A step in which the system is down costs 750, and calling the crew costs 4. The best cost is
    SARSOP's, and the rule is the best schedule of inspections. Both figures are from the paper.

    A state has the four damages, then each part's belief, and then each part's latest reading as
    a one-hot vector, which is zero if the part was not inspected.

    Args:
        belief: Whether the policy sees the Bayesian belief about the damage, as in the paper.
            Otherwise it sees only the latest readings, and has to remember the earlier ones.
    """

    best, rule = 303.93, 358.51
    runs, length = 40_000, 20

    def __init__(self, belief: bool = True) -> None:
        self.belief = belief

    def options(self) -> dict[str, Any]:
        # A belief sums up the whole past, so it needs no memory.
        return {"gamma": 0.8, "memory": 0} if self.belief else {"gamma": 0.8}

    def action_space(self) -> MultiDiscrete:
        return MultiDiscrete([3] * 4)

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        is_worn = rng.random((n, 4)) < 0.4
        return np.hstack([is_worn, np.tile([0.6, 0.4, 0], (n, 4)), np.zeros((n, 12))])

    def observe(self, states: Floats) -> Floats:
        return states[:, 4:16] if self.belief else states[:, 16:]

    def step(
        self, states: Floats, actions: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        damage = states[:, :4].astype(int)
        is_down = np.count_nonzero(damage == FAILED, axis=1) > 1
        costs = PRICES[PARTS, actions].sum(axis=1) + 4.0 * actions.any(axis=1) + 750 * is_down

        for_renewal, for_wear, for_reading = rng.random((3, *damage.shape))
        renewal = np.where(actions == REPLACE, REPLACEMENT_WORKS, 0)
        damage[for_renewal < renewal] = 0
        damage += for_wear < WORSENING[PARTS, damage]
        thresholds = READINGS[PARTS, damage].cumsum(axis=2)[..., :-1]
        readings = np.count_nonzero(thresholds < for_reading[..., None], axis=2)

        is_inspected = (actions == INSPECT)[..., None]
        beliefs = _predicted(states[:, 4:16].reshape(-1, 4, 3), renewal)
        beliefs *= np.where(is_inspected, READINGS[PARTS, :, readings], 1)
        beliefs /= beliefs.sum(axis=2, keepdims=True)
        shown = is_inspected * np.eye(3)[readings]
        return np.hstack([damage, beliefs.reshape(-1, 12), shown.reshape(-1, 12)]), -costs


def _predicted(beliefs: Floats, renewal: Floats) -> Floats:
    """Return the beliefs after each part is renewed with the given chance, and then wears."""
    beliefs = beliefs * (1 - renewal[..., None])
    beliefs[..., 0] += renewal
    worsened = beliefs * WORSENING
    beliefs -= worsened
    beliefs[..., 1:] += worsened[..., :-1]
    return beliefs
