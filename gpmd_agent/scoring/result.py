"""What ``evaluate`` hands back."""

from dataclasses import dataclass, field

import numpy as np

from gpmd_agent.certificates.intervals import Interval, interval
from gpmd_envs.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How good a policy is, with no penalty taken off. Intervals are 95% ones.

    Attributes:
        value, interval: The expected return. In a model it is exact, and the interval a point.
        gain, gain_interval: The same over the baseline, or None if there is none. A log's is
            the logged behaviour by default.
        costs: What the policy spends of each budget, summed as that says, or as the reward is.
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
        with np.errstate(invalid="ignore"):  # Two infinite values have no difference.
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
