"""Draws an action for each row, so that the total costs match their expected values.

If the expected total equals a budget's limit, independent draws would exceed the limit half of the
time. This module uses the cube method of balanced sampling (Deville and Tillé, 2004), which still
draws each action with its own probability.
"""

import numpy as np

from gpmd_envs.numerics.arrays import Floats

# A smaller probability is taken to be zero.
_NEGLIGIBLE = 1e-10


def nearly_decided(policy: Floats, costs: Floats, rng: np.random.Generator) -> Floats:
    """Randomly round the probabilities in ``policy`` to 0 or 1, in all but a few rows.

    The rounding changes no budget's total cost, and the expected value of the result is ``policy``.
    The number of rows that still have more than one possible action is at most the number of
    budgets.

    Args:
        policy: (n, A) The probabilities of the actions.
        costs: (n, budgets, A) The costs of the actions.
        rng: The random generator for the rounding.
    """
    policy = np.where(policy > _NEGLIGIBLE, policy, 0.0)
    size = costs.shape[1] + 1
    scales = np.abs(costs).max(axis=(0, 2))
    scales = np.where(scales > 0, scales, 1.0)
    rows = rng.permutation(len(policy))
    while len(rows := rows[np.count_nonzero(policy[rows], axis=1) > 1]) >= size:
        groups = rows[: len(rows) // size * size].reshape(-1, size)
        # Each row of the policy moves probability between two of its actions. The rows are taken in
        # groups that have one more row than there are budgets. So in each group, some linear
        # combination of the rows' moves leaves every budget's total cost unchanged.
        possible = policy[groups] > 0
        first = possible.argmax(axis=2)
        last = policy.shape[1] - 1 - possible[..., ::-1].argmax(axis=2)
        changes = (costs[groups, :, first] - costs[groups, :, last]) / scales
        moves = np.linalg.qr(changes, mode="complete")[0][..., -1]
        room = policy[groups, last], policy[groups, first]
        forward = _longest_step(moves, *room)
        backward = _longest_step(-moves, *room)
        # The step goes forward or backward until some probability reaches zero. The direction is
        # drawn so that the expected step is zero.
        goes_forward = rng.random(forward.shape) * (forward + backward) < backward
        moves *= np.where(goes_forward, forward, -backward)
        for action, move in (first, moves), (last, -moves):
            moved = policy[groups, action] + move
            policy[groups, action] = np.where(moved > _NEGLIGIBLE, moved, 0.0)
    return policy / policy.sum(axis=1, keepdims=True)


def _longest_step(moves: Floats, most_up: Floats, most_down: Floats) -> Floats:
    """(groups, 1) Return the largest factor by which each group's ``moves`` can be scaled.

    No move may rise by more than ``most_up``, or fall by more than ``most_down``.
    """
    return 1 / np.maximum(moves / most_up, -moves / most_down).max(axis=1, keepdims=True)
