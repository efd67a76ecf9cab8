"""How long a run is, and which of its steps count towards a long-run average."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpmd_agent.problems.criterion import Criterion
from gpmd_envs.numerics.arrays import Ints

# A run is one simulated trajectory on which a policy is evaluated. If the total number of steps for
# all runs is not limited, a discounted run ends once its cumulative discount γ^t is this small.
NEGLIGIBLE_DISCOUNT = 1e-5
# If the total number of steps for all runs is limited, a discounted run ends at a cumulative
# discount γ^t within this range, and the rest of its discounted sum is extrapolated.
LIMITED_DISCOUNTS = 0.14, 1e-3
# If the total number of steps is limited, runs are shortened so that about this many fit into it.
_SEVERAL_RUNS = 8
# The steps in a run that measures a long-run average, if the total number of steps is not limited.
_AVERAGED_STEPS = 5000
# The fewest and the most steps in a run that measures a long-run average, if the total number of
# steps for all runs is limited.
_LIMITED_AVERAGED_STEPS = 200, 1000
# After this many steps, an episode that has no time limit is taken never to end.
_LONGEST_EPISODE = 10_000
# The most steps of a run in which each step is discounted by γ^duration. It applies while the mean
# duration is unknown, since the number of steps that the run needs cannot be computed then.
_MOST_TIMED_STEPS = 100_000
# The burn-in of a long-run average is a share of the run's length within this range.
_BURN_IN = 0.2, 0.4


@dataclass(frozen=True)
class RunPlan:
    """How long the runs of a policy are, and how their rewards and costs are summed.

    A run is one simulated trajectory on which the policy is evaluated.

    Attributes:
        criteria: How each quantity is summed over a run: with a discount, as an episode's total, or
            as a long-run average. The first entry is for the reward, and the others are for the
            budgets' costs.
        length: The most steps of a run.
        time_limit: The steps after which the environment or simulator truncates an episode, or
            infinity.
        restarts: Whether an episode that ends is followed by another in the same run.
    """

    criteria: Sequence[Criterion]
    length: int
    time_limit: float = math.inf
    restarts: bool = False

    @property
    def passes_time_limits(self) -> bool:
        """Whether runs continue past the environment's time limit.

        They stop at the limit only if every sum is an undiscounted total of one episode.
        """
        return not all(criterion.by_episode for criterion in self.criteria)

    def last_step(self, criterion: Criterion) -> float:
        """Return the number of steps after which ``criterion`` stops summing, or infinity.

        A sum stops at the criterion's ``max_steps``. An episode's undiscounted total also stops at
        the time limit. A long-run average never stops.
        """
        if criterion.average:
            return math.inf
        return min(
            criterion.max_steps or math.inf, self.time_limit if criterion.by_episode else math.inf
        )

    def windows(self, count: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """For each of ``count`` runs, the first step and the end of the part that is averaged.

        The burn-in is random, since a fixed window could always cover the same phase of a periodic
        pattern, such as a season. The burn-in is drawn from a smooth distribution, which spreads
        the windows evenly over the phases, whatever the period.
        """
        least, most = _BURN_IN
        shares = least + (most - least) * rng.beta(3, 3, count)
        begins = (shares * self.length).astype(np.int64)
        return begins, begins + self.length - int(most * self.length)


def steps_needed(
    criterion: Criterion, time_limit: float, for_average: int, discount: float, pace: float | None
) -> int:
    """Return the number of steps that a run needs to measure one sum of rewards or costs.

    Args:
        criterion: How the steps are summed.
        time_limit: The environment's time limit in steps, or infinity.
        for_average: The length for a long-run average.
        discount: The cumulative discount γ^t at which a discounted run ends.
        pace: The mean duration of a step, or None if that is unknown.
    """
    if criterion.average:
        return criterion.max_steps or for_average
    if criterion.by_episode:
        limit = min(criterion.max_steps or math.inf, time_limit)
        return _LONGEST_EPISODE if limit == math.inf else int(limit)
    needed = math.ceil(math.log(discount) / math.log(criterion.gamma)) if criterion.gamma else 1
    if criterion.duration:
        needed = math.ceil(needed / pace) if pace else criterion.max_steps or _MOST_TIMED_STEPS
    return min(needed, criterion.max_steps or needed)


def run_length(
    criteria: Sequence[Criterion],
    time_limit: float,
    steps: float = math.inf,
    pace: float | None = None,
    terminates: bool = False,
) -> int:
    """Return a run length that suits all ``criteria``, given a total of ``steps`` for all runs.

    If episodes are known to terminate, a discounted run is not shortened, since the extrapolation
    would assume that each episode goes on forever.
    """

    def longest(for_average: int, discount: float) -> int:
        return max(steps_needed(x, time_limit, for_average, discount, pace) for x in criteria)

    if steps == math.inf:
        return longest(_AVERAGED_STEPS, NEGLIGIBLE_DISCOUNT)
    each = steps / _SEVERAL_RUNS
    for_average = int(np.clip(each / 2, *_LIMITED_AVERAGED_STEPS))
    least, most = (longest(for_average, discount) for discount in LIMITED_DISCOUNTS)
    return most if terminates else int(np.clip(each, least, most))
