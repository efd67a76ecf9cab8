"""How good a policy is: the result of ``evaluate``, and of an agent's or a tree's own check."""

from dataclasses import dataclass, field

from gpmd_agent.certificates.intervals import Interval
from gpmd_envs.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How good a policy is, with no penalty taken off. Intervals are 95% ones.

    Attributes:
        value, interval: The expected return. In a model it is exact, and the interval a point.
        gain, gain_interval: The same over the baseline, or None if there is none. A log's is
            the logged behaviour by default.
        costs: What the policy spends of each budget, summed as that says, or as the reward is.
        cost_intervals: An interval for each of the costs.
        basis: In words, how it was measured.
        episodes: How many the figures rest on; 0 in a model.
        effective_sample_size, unsupported_share: For a log, as in ``Fit``.
        budget_status: For each budget, "kept" if the cost's whole interval is within the limit,
            "likely" if only its estimate is, and otherwise "over".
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
    budget_status: tuple[str, ...] = ()
