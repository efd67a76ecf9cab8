"""A candidate parameter setting's estimated value and costs, and its rank under budgets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmd_agent.runs.judging import AIMING_MARGIN, within_limits
from gpmd_agent.runs.sums import Runs
from gpmd_envs.numerics.arrays import Floats

# A sort key, which is lower for a better candidate.
Rank = tuple[float, float, float]
# A candidate is clearly over a limit if it is over by this many standard errors.
_CLEARLY = 2.0
# The search aims to keep each cost below its limit by this many standard errors of the final
# evaluation (the confirming runs). That is about the margin that ``Score.margins`` requires when
# the best candidates are compared at the end of the search.
_AIM = AIMING_MARGIN + 1
# The largest change of a Lagrange multiplier's logarithm in one generation.
_ADAPTATION = 0.3


class Score(NamedTuple):
    """The estimates for one candidate.

    Attributes:
        value: The mean return.
        costs: (budgets,) The mean costs.
        errors: (budgets,) The standard errors of the costs.
        endless: The share of the runs whose return or cost is undefined, because their episode did
            not end.
        runs: The runs behind the estimates, or None if the figures are exact.
    """

    value: float
    costs: Floats
    errors: Floats
    endless: float = 0.0
    runs: Runs | None = None

    @classmethod
    def of(cls, runs: Runs) -> "Score":
        samples = runs.samples()
        unfinished = ~np.isfinite(samples)
        endless = unfinished.any(axis=1) | np.isinf(runs.extrapolated)
        samples[unfinished] = 0.0
        value, *costs = samples.mean(axis=0)
        errors = samples[:, 1:].std(axis=0) / np.sqrt(max(len(samples) - 1, 1))
        return cls(value, np.array(costs), errors, float(endless.mean()), runs)

    def errors_in(self, steps: float) -> Floats:
        """The standard errors that the costs would have in runs of ``steps`` steps in all."""
        if self.runs is None:
            return self.errors
        return self.errors * np.sqrt(self.runs.lengths.sum() / steps)

    def margins(self, confirming_steps: float) -> Floats:
        """Return how far below its limit each cost must be, for the final evaluation to confirm it.

        The final evaluation takes ``confirming_steps`` steps. The margin is about the half-width of
        its confidence interval. The margin also allows for the sampling error of this score's own
        runs.
        """
        later = self.errors_in(confirming_steps)
        return (AIMING_MARGIN - 1) * later + np.hypot(later, self.errors)


def rank_of(score: Score, limits: Floats, margins: Floats) -> Rank:
    """Rank a candidate by Deb's (2000) rule: first by its excess over the limits, then by value.

    The excess is a share of each limit, and includes the ``margins``. A candidate whose episodes
    fail to end comes after all the others, because its return is not known.
    """
    costs = score.costs + margins
    shares = (costs - limits) / np.where(limits, np.abs(limits), 1.0)
    return score.endless, float(shares.sum(where=~within_limits(costs, limits))), -score.value


class Ranker:
    """Ranks the generations of a search under budgets.

    A generation's runs are few, and all its candidates share their random numbers, so the sampling
    error shifts all the costs together. Deb's rule ranks by the excess over the limits first, and
    then by value. By that rule alone, the sampling error would decide whether the generation is
    ranked by cost or by value. So only a candidate that is clearly over a limit ranks behind the
    others. The rest are ranked by their Lagrangian, which is the value minus the costs times
    Lagrange multipliers. The multipliers adapt over the generations.
    """

    def __init__(self, limits: Floats) -> None:
        self.limits = limits
        self._multipliers = np.zeros(len(limits))

    def places(self, scores: Sequence[Score], confirming_steps: float) -> list[int]:
        """Return each score's rank, from 0 for the best. Equal scores share a rank.

        This also adapts the Lagrange multipliers for the next generation.
        """
        # A few runs give a poor estimate of a standard error, so all candidates use the median.
        errors = np.median([score.errors for score in scores], axis=0)
        margins = _AIM * np.median([x.errors_in(confirming_steps) for x in scores], axis=0)
        priced = [x._replace(value=x.value - float(self._multipliers @ x.costs)) for x in scores]
        ranks = [rank_of(score, self.limits, margins - _CLEARLY * errors) for score in priced]
        distinct = {rank: place for place, rank in enumerate(sorted(set(ranks)))}
        places = [distinct[rank] for rank in ranks]
        better = np.argsort(places, kind="stable")[: (len(scores) + 1) // 2]
        self._adapt([scores[i] for i in better], errors, margins)
        return places

    def _adapt(self, better: Sequence[Score], errors: Floats, margins: Floats) -> None:
        """Raise each multiplier if the ``better`` candidates exceed its limit, or else lower it.

        A multiplier is zero until its limit is first exceeded. It then starts at the ratio of the
        spread of the candidates' values to the spread of that cost.
        """
        values = np.array([score.value for score in better])
        costs = np.array([score.costs for score in better])
        if any(score.endless for score in better):
            return
        scales = np.hypot(errors, costs.std(axis=0))
        scales[scales == 0] = np.inf
        excess = np.clip((costs.mean(axis=0) + margins - self.limits) / scales, -1, 1)
        first = (excess > 0) * values.std() / scales
        self._multipliers = np.where(self._multipliers, self._multipliers, first)
        self._multipliers *= np.exp(_ADAPTATION * excess)
