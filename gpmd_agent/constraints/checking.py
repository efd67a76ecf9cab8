"""Searches for the Lagrange multipliers at which a trained network's policy keeps its budgets.

The chosen policy is afterwards judged by separate *confirming runs*, which must show that the
limits hold.

The network is not trained further, because it has separate outputs for the reward and for each
cost, which give a policy for any multipliers. The search moves each multiplier's *level*, which is
logarithmic in the multiplier except near zero. A cost can jump between two close multipliers, so
the policy at a level mixes the policies at the nearest points of a grid. The mixing makes each cost
a continuous, decreasing function of its level.

Each round plays fresh runs at one level. The next level is where the cost most likely meets its
target, given all the rounds so far. The target lies a safety margin below the limit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpmd_agent.constraints.noisy_root import RootPosterior
from gpmd_agent.runs.judging import AIMING_MARGIN
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs
from gpmd_envs.numerics.arrays import Bools, Floats

# The steps of the search are shared among this many rounds.
_ROUNDS = 16
# The spacing of the search's grid, on a roughly logarithmic scale of the multipliers. Neighbouring
# multipliers on the grid differ by about this share.
_SPACING = 0.1
# A safety margin below this share of the limit costs little reward. So a margin that is smaller
# than this share is enlarged towards it, by a factor of at most 1.5.
_CHEAP_MARGIN = 0.1
# A safety margin is at most this share of its limit.
_MOST_MARGIN = 0.5
# With the multiplier that is finally chosen, a cost must be within its limit with this posterior
# probability.
_CONFIDENCE = 0.9

# A function that plays a mixture of k policies. It takes their (k,) shares, their (k, budgets)
# multipliers, and the approximate number of steps to play.
Play = Callable[[Floats, Floats, float], Runs | None]


class Checked(NamedTuple):
    """The chosen mixture of policies, with costs from the last runs before the choice."""

    shares: Floats  # (k,)
    multipliers: Floats  # (k, budgets)
    costs: Floats
    prices: Floats
    binding: Bools  # Which budgets have a multiplier above zero.


class Check:
    """One search for the Lagrange multipliers.

    Args:
        limits: The budgets' limits.
        first: The multipliers to start from.
        smallest: For each budget, the size below which a multiplier hardly affects the policy. A
            multiplier is ``smallest * expm1(level)``.
        highest: The highest level that the search may choose. A level is a multiplier on the
            roughly logarithmic scale of that formula.
    """

    def __init__(self, limits: Floats, first: Floats, smallest: Floats, highest: float) -> None:
        self.limits = limits
        self.smallest = np.where(smallest > 0, smallest, 1e-9)
        self.highest = highest
        self._level = np.log1p(first / self.smallest)
        self._rounds: list[tuple[Floats, Runs]] = []

    def run(self, play: Play, counter: StepCounter, confirming: float) -> Checked | None:
        """Search until the step limit is reached, and return the chosen mixture of policies.

        ``confirming`` is the number of further steps that will then judge the choice.

        The result is None if the steps allow no run that measures the costs.
        """
        for rounds_left in range(_ROUNDS, 0, -1):
            counter.on_progress()
            runs = play(*self._mixture(), counter.left / rounds_left)
            if runs and np.isfinite(runs.totals).all():
                self._rounds.append((self._level, runs))
                self._level = self._next_level(confirming, 0.5)
        return self._choice(confirming) if self._rounds else None

    def retreat(self, runs: Runs, confirming: float) -> Checked:
        """Choose higher multipliers, since ``runs`` show that the last choice breaks a limit.

        If the new choice breaks a limit too, the user gets no policy, so the rise is generous. For
        each broken budget, consider the rounds of the search that used a higher multiplier and kept
        the limit. The new multiplier is at least their median, taken on the logarithmic scale.
        """
        least = self._level.copy()
        for i in np.flatnonzero(_costs(runs) > self.limits):
            safer = [
                level[i]
                for level, earlier in self._rounds
                if level[i] > least[i] and _costs(earlier)[i] <= self.limits[i]
            ]
            least[i] = np.median(safer) if safer else least[i] + _SPACING
        if np.isfinite(runs.totals).all():
            self._rounds.append((self._level, runs))
        return self._choice(confirming, least)

    def _choice(self, confirming: float, least: Floats | float = 0.0) -> Checked:
        self._level = np.maximum(self._next_level(confirming, _CONFIDENCE), least)
        shares, multipliers = self._mixture()
        _, last = self._rounds[-1]
        prices = shares @ multipliers * last.cost_scale().mean(axis=0)
        return Checked(shares, multipliers, _costs(last), prices, self._level > 0)

    def _mixture(self) -> tuple[Floats, Floats]:
        """Return the mixture of grid points whose weighted mean is the current vector of levels.

        A level is a Lagrange multiplier on a roughly logarithmic scale, and the grid is uniform on
        that scale. The points are the k corners of the grid's simplex that contains the levels. The
        result is their (k,) weights and their (k, budgets) multipliers.
        """
        floor, rest = np.divmod(self._level / _SPACING, 1.0)
        cuts = np.unique([0.0, *rest, 1.0])
        corners = floor + (rest >= cuts[1:, None])
        return np.diff(cuts), self.smallest * np.expm1(_SPACING * corners)

    def _next_level(self, confirming: float, confidence: float) -> Floats:
        """Return the levels at which each cost meets its target.

        A level is a Lagrange multiplier on a roughly logarithmic scale. A target is a limit minus
        its safety margin. A level is raised if necessary, so that its limit holds with the
        posterior probability ``confidence``.
        """
        levels = np.array([level for level, _ in self._rounds])
        costs = np.array([_costs(runs) for _, runs in self._rounds])
        counts = np.array([len(runs.lengths) for _, runs in self._rounds])
        late = [runs for _, runs in self._rounds[len(self._rounds) // 2 :]]
        deviations = _deviations([runs.samples()[:, 1:] for runs in late])
        confirming_runs = max(confirming / Runs.joined(late).lengths.mean(), 1.0)
        margins = self._margins(deviations / math.sqrt(confirming_runs))
        found = []
        for i, margin in enumerate(margins):
            excess = costs[:, i] - (self.limits[i] - margin)
            # An earlier round says less about this cost the further the other multipliers have
            # moved since that round, so the round's variance is increased.
            moved = (np.delete(levels - levels[-1], i, axis=1) ** 2).sum(axis=1)
            variances = deviations[i] ** 2 / counts + moved * np.mean(costs[:, i] ** 2)
            posterior = RootPosterior.of(levels[:, i], excess, variances)
            found.append(max(posterior.root(), posterior.crossing(margin, confidence)))
        return np.clip(found, 0.0, self.highest)

    def _margins(self, errors: Floats) -> Floats:
        """Return how far to aim below each limit.

        The chosen policy will be judged on fresh runs, and ``errors`` are the standard errors that
        those runs' mean costs will have. With several limits, each margin is a little larger,
        because those runs must show all the limits to hold at once.
        """
        sizes = np.abs(self.limits)
        usual = (AIMING_MARGIN + math.log(len(sizes))) * errors
        return np.minimum(np.clip(_CHEAP_MARGIN * sizes, usual, 1.5 * usual), _MOST_MARGIN * sizes)


def _costs(runs: Runs) -> Floats:
    return runs.samples()[:, 1:].mean(axis=0)


def _deviations(rounds: list[Floats]) -> Floats:
    """The standard deviation of one run's costs, from the (runs, budgets) costs of some rounds.

    The rounds of the search use different multipliers, so their differences are not only noise. If
    some round has several runs, the result is the pooled standard deviation within rounds.
    Otherwise it is the smallest change from one round to the next.
    """
    freedom = sum(len(costs) - 1 for costs in rounds)
    if freedom:
        return np.sqrt(np.sum([len(costs) * costs.var(axis=0) for costs in rounds], 0) / freedom)
    changes = np.abs(np.diff(np.concatenate(rounds), axis=0))
    return changes.min(axis=0) if len(changes) else np.zeros(rounds[0].shape[1])
