"""What is summed over a run, and for how long."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpmd_agent.problems.budget import Budget

_NEGLIGIBLE = 1e-5  # The discount at which a run stops.
_AVERAGED = 5000  # Steps of a run for the long-run average.
BURN_IN = 0.2  # The share of those that is left out, so that the start is forgotten.
LONGEST = 10_000  # Steps of an episode, where nothing limits it.


@dataclass(frozen=True)
class Criterion:
    """An episode's return, a discounted one, or the long-run reward a step."""

    gamma: float
    average: bool
    max_steps: int | None  # The user's, or a plan's horizon.
    budgets: Sequence[Budget]
    action_levels: Any = None  # Of the grid that their costs are for.

    @property
    def keeps_time_limit(self) -> bool:
        """Truncation is not termination, so it only ends what is not discounted or averaged."""
        return self.gamma == 1 and not self.average

    def steps(self, time_limit: float) -> int:
        """Of one run, at most."""
        if self.average:
            return self.max_steps or _AVERAGED
        if self.gamma == 1:
            limit = min(self.max_steps or math.inf, time_limit)
            return LONGEST if limit == math.inf else int(limit)
        needed = math.ceil(math.log(_NEGLIGIBLE) / math.log(self.gamma)) if self.gamma else 1
        return min(needed, self.max_steps or needed)

    def weight(self, t: int, steps: int) -> float:
        """Of step ``t`` of ``steps``."""
        if not self.average:
            return self.gamma**t
        skipped = int(BURN_IN * steps)
        return (t >= skipped) / (steps - skipped)

    def __str__(self) -> str:
        if self.average:
            return "reward a step"
        return "episode return" if self.gamma == 1 else f"return discounted by {self.gamma:g}"
