"""What ``evaluate`` hands back, and its intervals."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.logs.estimate import Interval
from gpmd_envs.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How good a policy is, with no penalty taken off. Intervals are 95% ones.

    Attributes:
        value, interval: The expected return. In a model it is exact, and the interval a point.
        gain, gain_interval: The same over the baseline, or None if there is none. A log's is
            the logged behaviour by default.
        costs: What the policy spends of each budget, summed as the reward is.
        cost_intervals: One for each of those.
        basis: In words, how it was measured.
        episodes: How many the figures rest on; 0 in a model.
        effective_sample_size, unsupported_share: For a log, as in ``Fit``.
    """

    value: float
    interval: Interval
    gain: float | None
    gain_interval: Interval | None
    costs: Floats
    cost_intervals: list[Interval] = field(repr=False)
    basis: str
    episodes: int = field(repr=False)
    effective_sample_size: float | None = None
    unsupported_share: float | None = None

    @classmethod
    def of_samples(cls, scores: list[Floats], basis: str) -> "Evaluation":
        """The policy's scores, and then the baseline's if there is one.

        Each has a row for an episode, with its return and then its costs. Rows are paired.
        """
        own = scores[0]
        gains = own[:, 0] - scores[1][:, 0] if len(scores) > 1 else None
        return cls(
            float(own[:, 0].mean()),
            interval(own[:, 0]),
            None if gains is None else float(gains.mean()),
            None if gains is None else interval(gains),
            own[:, 1:].mean(axis=0),
            list(map(interval, own[:, 1:].T)),
            basis,
            len(own) * (len(own) > 1),
        )


def interval(samples: Floats) -> Interval:
    """Student's 95% interval for the mean, widened on the side of a long tail.

    Returns are often skewed, by rare successes or rare failures. The widening is the first term of
    the Cornish-Fisher expansion (Johnson, 1978). A single sample is taken to be exact.
    """
    n, mean = len(samples), float(samples.mean())
    if n == 1 or not (deviation := float(samples.std(ddof=1))):
        return mean, mean
    t, error = float(stdtrit(n - 1, 0.975)), deviation / n**0.5
    shift = float(np.mean(((samples - mean) / deviation) ** 3)) * (2 * t**2 + 1) / (6 * n**0.5)
    return mean - (t - min(shift, 0.0)) * error, mean + (t + max(shift, 0.0)) * error
