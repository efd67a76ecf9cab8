"""εz-greedy exploration (Dabney, Ostrovski and Barreto, 2021), within the hard rules."""

from collections.abc import Sequence

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_envs.numerics.arrays import Floats

_LONGEST_DURATION = 200

# For each component of the action that explores: its preferred value, and for how many more steps.
Preferences = dict[int, tuple[int, int]]


def explored(
    policy: Floats,
    oracle: Oracle,
    sizes: Sequence[int],
    preferences: Sequence[Preferences],
    epsilon: float,
    rng: np.random.Generator,
) -> Floats:
    """With chance ε, a component starts to prefer a random value for a Zipf(2) number of steps.

    The preference goes through the oracle. Each row of ``policy`` has its ``preferences``, which
    move on by a step. If nothing explores, this returns ``policy`` itself.
    """
    for own in preferences:
        for part, size in enumerate(sizes):
            if rng.random() < epsilon and part not in own:
                duration = min(rng.zipf(2), _LONGEST_DURATION)
                own[part] = int(rng.integers(size)), duration
    if not any(preferences):
        return policy
    scores, explores = rng.random(policy.shape), np.zeros(policy.shape, bool)
    for i, own in enumerate(preferences):
        for part, (value, left) in list(own.items()):
            start = sum(sizes[:part])
            scores[i, start + value], explores[i, start : start + sizes[part]] = 2.0, True
            own[part] = value, left - 1
            if left == 1:
                del own[part]
    return np.where(explores, oracle.greedy(scores), policy)
