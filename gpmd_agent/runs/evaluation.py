"""How good a policy is: the result of ``evaluate``, and of an agent's or a tree's own check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.runs.wording import (
    NamedLimit,
    aligned,
    budget_lines,
    estimate_in_words,
    gain_in_words,
)
from gpmd_envs.files.writing import PathLike, replacing
from gpmd_envs.numerics.arrays import Array, Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The estimated performance of a policy, without any penalty subtracted.

    All intervals are 95% confidence intervals. Printing an evaluation gives its figures in a few
    plain lines.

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
        returns: The return of each run, or None for a model or a log. For the long-run average, a
            run's return is its mean reward per step or per unit of time.
        baseline_returns: The return of each of the baseline's runs, or None. Entry i had the same
            random numbers as entry i of ``returns``.
        baseline_costs: The baseline's expected cost for each budget, or None unless the baseline
            was played in runs.
        baseline_cost_intervals: The confidence interval of each of the ``baseline_costs``.
        steps: The steps that ``evaluate(record=...)`` kept, as a mapping from column names to
            arrays of equal length, or None. A pandas or Polars ``DataFrame`` takes it as it is.
    """

    value: float
    interval: Interval
    gain: float | None
    gain_interval: Interval | None
    costs: Floats
    cost_intervals: list[Interval]
    basis: str
    episodes: int
    effective_sample_size: float | None = None
    unsupported_share: float | None = None
    budget_status: tuple[str, ...] = ()
    returns: Floats | None = None
    baseline_returns: Floats | None = None
    baseline_costs: Floats | None = None
    baseline_cost_intervals: list[Interval] | None = None
    steps: dict[str, Array] | None = None
    # Words for printing: what the value measures, such as "reward a step", and the name of the
    # policy that the gain is relative to.
    _quantity: str = "return"
    _other: str = "the baseline"
    # The name of each budget's cost, with its limit.
    _limits: Sequence[tuple[str, float]] = ()

    def __repr__(self) -> str:
        return aligned(self._lines())

    def plot(
        self, path: PathLike | None = None, names: Mapping[str, str] | None = None
    ) -> "Figure":
        """Draw the policy beside its baseline.

        The figure shows the distribution of the runs' returns and of their paired gains, and each
        budget's cost against its limit. If steps were recorded, it also shows each column of
        numbers over time, with the median and bands of quantiles over the runs. A model or a log
        has no runs, so its value and its gain are drawn with their intervals.

        Args:
            path: A file to write the figure to. Its suffix, such as .png, .svg or .pdf, chooses the
                format.
            names: Your own titles for the panels of recorded columns, by their default titles, as
                in ``{"observation[0]": "stock"}``.

        Returns:
            The Matplotlib figure.

        Raises:
            ValueError: If Matplotlib cannot write the format that the suffix names, or if ``names``
                has a key that is not a panel's title.
        """
        from gpmd_agent.runs.figure import Estimate, drawn  # Matplotlib is slow to import.

        returns = {"policy": self.returns, "baseline": self.baseline_returns}
        costs = {"policy": list(map(Estimate, self.costs, self.cost_intervals))}
        if self.baseline_costs is not None and self.baseline_cost_intervals is not None:
            costs["baseline"] = [*map(Estimate, self.baseline_costs, self.baseline_cost_intervals)]
        gain = None
        if self.gain is not None and self.gain_interval is not None:
            gain = Estimate(self.gain, self.gain_interval)
        figure = drawn(
            self._lines(),
            self._quantity,
            Estimate(self.value, self.interval),
            gain,
            {name: each for name, each in returns.items() if each is not None},
            costs,
            self._named_limits,
            self.steps or {},
            names or {},
        )
        if path is not None:
            with replacing(path) as file:
                figure.savefig(file, format=Path(path).suffix[1:] or "png")
        return figure

    @property
    def _named_limits(self) -> list[NamedLimit]:
        return [NamedLimit(*each) for each in self._limits]

    def _lines(self) -> list[tuple[str, str]]:
        """The heading and the text of each printed line."""
        lines = [("measured", self.basis), ("value", estimate_in_words(self.value, self.interval))]
        if self.gain is not None and self.gain_interval is not None:
            lines.append(("gain", gain_in_words(self.gain, self.gain_interval, self._other)))
        costs = list(self.costs)
        return lines + budget_lines(
            self._named_limits, costs, self.cost_intervals, self.budget_status
        )
