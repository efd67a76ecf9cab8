"""The Adam optimizer (Kingma and Ba, 2015), on one flat vector of weights.

It is written out because ``torch.optim`` takes seconds to import, and its bookkeeping for a step
takes longer than the step.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpmd_envs.numerics.arrays import Array, Singles
from gpmd_envs.numerics.compiled import kernel

# These three settings are the defaults of Kingma and Ba (2015).
_BETA_1 = 0.9  # The decay of the gradient's running mean.
_BETA_2 = 0.999  # The decay of the running mean of the squared gradient.
_EPSILON = 1e-8  # This is added to the root mean square of the gradient, before dividing by it.


@dataclass
class Adam:
    """The optimizer's state for one network.

    Attributes:
        steps: The number of gradient steps so far.
        moments: (2, weights) The running means of the gradient and of its square, or None before
            the first step.
    """

    steps: int = 0
    moments: Singles | None = None

    def step(self, weights: Singles, gradient: Singles, learning_rate: float) -> None:
        """Update ``weights`` in place."""
        if self.moments is None:
            self.moments = np.zeros((2, len(weights)), np.float32)
        self.steps += 1
        _step(weights, gradient, self.moments, self.steps, learning_rate)


@partial(kernel, fastmath={"contract", "arcp"})
def _step(weights: Array, gradient: Array, moments: Array, step: int, learning_rate: float) -> None:
    correction = (1 - _BETA_2**step) ** 0.5
    mean = moments[0]
    square = moments[1]
    rate = np.float32(learning_rate * correction / (1 - _BETA_1**step))
    epsilon = np.float32(_EPSILON * correction)
    tiny = np.float32(1e-18)
    for i in range(len(weights)):
        # The tiny term keeps a dead unit's moments from becoming subnormal numbers, which are slow.
        slope = gradient[i] + tiny
        mean[i] += np.float32(1 - _BETA_1) * (slope - mean[i])
        square[i] += np.float32(1 - _BETA_2) * (slope * slope - square[i])
        weights[i] -= rate * mean[i] / (np.sqrt(square[i]) + epsilon)
