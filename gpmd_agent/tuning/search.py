"""Searches a rule's ranges for its best parameters.

The search has three stages, and all the candidates of one comparison get the same random numbers:

1. A Latin hypercube of candidates finds a starting point.
2. CMA-ES with margin (Hamano et al., 2022) moves a population from there. The margin keeps a
   minimum probability of trying another value of each integer parameter, which would otherwise get
   stuck. If the population stalls, the search starts again.
3. The most promising candidates race by successive halving.

If all parameters are integers and their combinations are few, every combination enters the race.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, Protocol

import numpy as np
from cmaes import CMAwM
from scipy.stats.qmc import LatinHypercube

from gpmd_agent.tuning.ranges import Candidate, Ranges
from gpmd_agent.tuning.scores import Rank, Ranker, Score, rank_of
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.progress import report_progress

# The number of candidates in a generation. It is about twice the usual number for CMA-ES, because a
# larger population averages out more noise. With a low step limit, the population is smaller.
_POPULATION = 16
# A search plans _GENERATIONS[0] generations, plus _GENERATIONS[1] for each dimension.
_GENERATIONS = 20, 5
# The Latin hypercube has as many candidates as this many generations.
_FIRST_GENERATIONS = 3
# The first standard deviation of the population, as a share of each range.
_SPREAD = 0.15
# A continuous entry may be drawn this far outside its range, and is then clipped. So the bounds
# themselves get tried.
_OVERHANG = 0.1
# A population has stalled after this many generations in a row in which all candidates scored
# alike.
_STALLED = 3
# A population has converged once it spans less than this share of each range.
_PRECISION = 1e-4
# In a model, where the trials are exact, the search is run this many times from new samples.
_EXACT_STARTS = 3
# The search ends with a race, in which the best candidates are compared by successive halving.
# These are the race's share of the steps, and its largest number of candidates. In each pair, the
# first entry applies without budgets, and the second with budgets.
_RACE_SHARE = 0.25, 0.4
_FINALISTS = 16, 48
# Under budgets, the final race ranks the candidates once for each of these numbers, with that many
# standard errors added to the estimated costs. It keeps the best of every ranking. So a good
# candidate survives whether the costs were overestimated or underestimated.
_DOUBTS = 0.0, 2.0, -1.5


class Trials(Protocol):
    """Measures candidates.

    Attributes:
        left: The steps that the search may still take, or infinity if trials are exact.
        fewest: The fewest steps that are worth giving to a candidate.
        confirming_steps: The steps that are reserved for evaluating the chosen candidate on fresh
            runs.
    """

    @property
    def left(self) -> float: ...

    @property
    def fewest(self) -> float: ...

    @property
    def confirming_steps(self) -> float: ...

    def scores(
        self, candidates: Sequence[Candidate], steps: float, earlier: Sequence[Score] = ()
    ) -> list[Score]:
        """Measure the candidates on common random numbers, with about ``steps`` steps in all.

        The new runs are added to those of the ``earlier`` scores. The result is empty if the steps
        that are left allow no run.
        """

    def notice(self, best: Score) -> None:
        """Take note of a generation's ``best`` score, and lengthen later runs if necessary.

        Runs are lengthened if the best candidates' average reward still drifts at their end.
        """


class Search:
    """A search for the best candidate, in the stages that the module's docstring describes.

    Args:
        ranges: The parameters' ranges.
        trials: Measures the candidates.
        limits: (budgets,) The limit on each cost.
        rng: The source of the search's own random numbers.
    """

    def __init__(
        self, ranges: Ranges, trials: Trials, limits: Floats, rng: np.random.Generator
    ) -> None:
        self.ranges = ranges
        self.trials = trials
        self.limits = limits
        self.rng = rng
        self._ranker = Ranker(limits)
        self._is_exact = trials.left == math.inf
        self._reserve = 0.0 if self._is_exact else _RACE_SHARE[len(limits) > 0] * trials.left
        self._generations = _GENERATIONS[0] + _GENERATIONS[1] * ranges.dimensions
        # The steps for each generation.
        self._steps = (trials.left - self._reserve) / self._generations
        usual = 4 + int(3 * math.log(max(ranges.dimensions, 1)))
        self._population = int(np.clip(self._steps / trials.fewest, usual, max(usual, _POPULATION)))
        self._steps = max(self._steps, self._population * trials.fewest)
        # For each restart of the search and each of its generations, the candidates from the best
        # to the worst.
        self._history: list[list[list[Candidate]]] = []
        self._means: list[Candidate] = []  # The final mean of each run of CMA-ES.
        self._safest: list[Candidate] = []  # Each generation's candidate with the lowest costs.

    def run(self) -> list[Candidate]:
        """Return the best candidate, followed under budgets by fallbacks with low costs.

        The fallbacks are the safest candidate of each stage of the race, from the last stage to the
        first.
        """
        affordable = self._generations * self._population
        if self._is_exact:
            affordable *= _EXACT_STARTS
        else:
            affordable = min(affordable // 2, int(self.trials.left / self.trials.fewest / 4))
        if self.ranges.size <= max(affordable, 2):
            return self._race(self.ranges.all_candidates())
        while len(self._history) < _EXACT_STARTS if self._is_exact else self._affords(1):
            self._start()
        count = _FINALISTS[len(self.limits) > 0]
        if not self._is_exact:
            count = int(np.clip(self.trials.left / self.trials.fewest / 3, 2, count))
        finalists = dict.fromkeys(self._promising())
        return self._race(list(finalists if self._is_exact else islice(finalists, count)))

    def _affords(self, generations: float) -> bool:
        return self.trials.left - self._reserve >= 0.5 * generations * self._steps

    def _start(self) -> None:
        """Measure a Latin hypercube, and let a population evolve from its best region.

        The centre of the best quarter is a safer start than the best point, which may lie on a
        plateau. But that centre can fall between two good regions. So if the population does not
        soon beat the best point, it starts again from there.

        If many candidates score exactly alike, the parameters make no difference in most of the
        cube. The population's spread then shrinks to the size of the region that does matter.
        """
        dimensions = self.ranges.dimensions
        generations = _FIRST_GENERATIONS if self._affords(4 * _FIRST_GENERATIONS) else 1
        points = LatinHypercube(dimensions, seed=self.rng).random(generations * self._population)
        self._history.append([])
        places = self._generation(points, generations * self._steps / 2)
        if not places:
            return
        varied = (max(places) + 1) / min(len(places), self.ranges.size) if max(places) else 1.0
        spread = _SPREAD * varied ** (1 / dimensions)
        centre = points[np.less_equal(places, max(places) // 4)].mean(axis=0)
        best = points[np.argmin(places)]
        if not self._evolve(centre, spread, best):
            self._evolve(best, spread / 2, None)

    def _evolve(self, mean: Floats, spread: float, rival: Floats | None) -> bool:
        """Run CMA-ES from ``mean``, and return False if the run was abandoned.

        If a ``rival`` point is given, it is measured along with the population after a quarter of
        the planned generations. The run is abandoned if the rival beats the whole population.
        """
        spacings = self.ranges.spacings
        bounds = np.array([0.0, 1.0]) + np.outer(spacings == 0, [-_OVERHANG, _OVERHANG])
        seed = int(self.rng.integers(2**31))
        strategy = CMAwM(
            mean, spread, bounds, spacings, seed=seed, population_size=self._population
        )
        alike = 0
        while alike < _STALLED and not strategy.should_stop() and self._affords(1):
            if self._is_exact and strategy.generation >= 2 * self._generations:
                break
            points, raw = zip(*(strategy.ask() for _ in range(self._population)), strict=True)
            is_tested = rival is not None and strategy.generation == self._generations // 4
            places = self._generation([*points, *[rival] * is_tested], self._steps)
            if not places:
                break
            if is_tested and places.pop() < min(places):
                return False
            strategy.tell(list(zip(raw, places, strict=True)))
            if np.ptp(points, axis=0).max() < _PRECISION:
                break
            alike = alike + 1 if min(places) == max(places) else 0
        self._means.append(self.ranges.candidate_at(strategy.mean))
        return True

    def _generation(self, points: Any, steps: float) -> list[int]:
        """Measure some points of the unit cube, and return each one's rank, from 0 for the best."""
        asked = [self.ranges.candidate_at(point) for point in points]
        candidates = list(dict.fromkeys(asked))
        scores = self.trials.scores(candidates, steps)
        if not scores:
            self._reserve = math.inf
            return []
        places = self._ranker.places(scores, self.trials.confirming_steps)
        order = np.argsort(places, kind="stable")
        self._history[-1].append([candidates[i] for i in order])
        self._safest.append(min(zip(map(self._strain, scores), candidates, strict=True))[1])
        self.trials.notice(scores[order[0]])
        report_progress(f"generation {len(self._safest)}, best value {scores[order[0]].value:.4g}")
        return [places[candidates.index(each)] for each in asked]

    def _promising(self) -> Iterator[Candidate]:
        """Yield candidates for the race, the most promising first.

        Under budgets, the population may have ended just beyond a limit. So the race also gets
        candidates with lower costs. These are the safest candidates of earlier generations, whose
        populations were wider, and points on the line from the last generation's best candidate to
        the first generation's safest.
        """
        yield from self._means
        for generations in filter(None, self._history):
            yield from (generations[-1][0], generations[0][0])
        generations = list(chain.from_iterable(self._history))
        for power in range(len(generations).bit_length()):
            yield generations[-(2**power)][0]
            if len(self.limits):
                last, safest = np.array([generations[-1][0], self._safest[0]])
                yield self._safest[-(2**power)]
                yield self.ranges.nearest(last + (safest - last) / 2.5 ** (power + 1))
        for generation in reversed(generations):
            yield from generation[: None if self._is_exact else max(len(generation) // 3, 1)]
        yield self.ranges.centre

    def _race(self, candidates: list[Candidate]) -> list[Candidate]:
        """Successive halving: measure the candidates, keep the better half, and repeat.

        A survivor's runs from all stages are pooled. The result is as for ``run``.
        """
        last = len(_DOUBTS) if len(self.limits) else 2
        scores: list[Score] = []
        retreats: list[Candidate] = []
        stages = 1 if self._is_exact else 1 + max(math.ceil(math.log2(len(candidates) / last)), 0)
        for remaining in range(stages, 0, -1):
            report_progress(f"{len(candidates)} finalists")
            # The last stage gets twice the steps of the others, since it decides how close the
            # chosen candidate's costs come to the limits.
            steps = self.trials.left / (remaining + (remaining > 1))
            scores = self.trials.scores(candidates, steps, scores) or scores
            if not scores:
                return candidates[:1]
            order = self._survivors(scores)
            safer = sorted(range(len(scores)), key=lambda i: self._strain(scores[i]))
            retreats = [candidates[safer[0]], *retreats]
            kept = order[: max(math.ceil(len(order) / 2), last)]
            candidates, scores = [candidates[i] for i in kept], [scores[i] for i in kept]
        return list(dict.fromkeys([candidates[0], *retreats * (len(self.limits) > 0)]))

    def _survivors(self, scores: Sequence[Score]) -> list[int]:
        """Return the candidates' indices, in the order in which they should be kept.

        The candidates are ranked once for each entry of ``_DOUBTS``, with that many standard errors
        added to their costs. The result interleaves those rankings.
        """

        def ranking(doubt: float) -> list[int]:
            def rank(i: int) -> Rank:
                margins = scores[i].margins(self.trials.confirming_steps)
                return rank_of(scores[i], self.limits, margins + doubt * scores[i].errors)

            return sorted(range(len(scores)), key=rank)

        rankings = map(ranking, _DOUBTS)
        return list(dict.fromkeys(chain.from_iterable(zip(*rankings, strict=True))))

    def _strain(self, score: Score) -> tuple[float, float]:
        """A sort key that is lowest for the candidate that is furthest within the budgets."""
        sizes = np.where(self.limits, np.abs(self.limits), 1.0)
        return score.endless, float(((score.costs - self.limits) / sizes).max(initial=-math.inf))
