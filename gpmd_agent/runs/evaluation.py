"""How good a policy is: the result of ``evaluate``, and of an agent's or a tree's own check."""

from dataclasses import dataclass, field

from gpmd_agent.certificates.intervals import Interval
from gpmd_envs.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The estimated performance of a policy, without any penalty subtracted.

    All intervals are 95% confidence intervals.

    Attributes:
        value: The expected return. In a known model, the value is exact.
        interval: The confidence interval of ``value``. For an exact value, it is a single point.
        gain: The policy's expected return minus the baseline's, or None if there is no baseline.
            For a log, the default baseline is the logged behaviour.
        gain_interval: The confidence interval of ``gain``, or None if there is no baseline.
        costs: The policy's expected cost for each budget. A cost is summed as its budget's ``per``
            says, and by default in the same way as the reward.
        cost_intervals: The confidence interval of each cost.
        basis: A description of how the figures were measured.
        episodes: The number of episodes that the figures are based on, or 0 in a known model.
        effective_sample_size: For a log, the number of on-policy steps or episodes that the log is
            worth.
        unsupported_share: For a log, the share of the policy's actions that the log hardly ever
            shows.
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
