"""The reentrant queueing networks of Dai and Gluzman (2022)."""

from functools import cached_property

import numpy as np
from gymnasium.spaces import MultiDiscrete

from gpmd_agent import GPMD
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from scripts.problems.scored import SCORING_SEED, Act, Simulated

# For each number of classes, the best cost and the cost of c-mu.
PUBLISHED = {6: (13.6, 17.4), 12: (29.7, 33.0), 21: (52.8, 55.2)}
_LOOKAHEAD = 32  # The number of coming events that are searched at once for one that has an effect.


class Reentrant(Simulated):
    """A line of stations at a load of 0.9, each of which serves one of its three classes of jobs.

    A state is the number of jobs in each class, and the cost of a step is their sum. A step is one
    event of the uniformized chain. The best cost and the cost of the c-mu rule are those of Che,
    Dong and Namkoong (arXiv 2409.03740).

    These networks take very long to settle, so the cost of any affordable run is biased and noisy.
    A policy is therefore played beside c-mu on common random numbers, and its score is the ratio
    of the two costs times the published cost of c-mu.
    """

    SERVICE_RATES = (1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1)  # These repeat along the line.
    ARRIVAL_RATE = 9 / 140  # Jobs arrive at this rate in the first class, and in the third.
    runs, length, burn_in = 400, 100_000, 20_000
    # A second score covers only these events, in which the queues are still filling up.
    EARLY = 10_000, 40_000
    rule: float
    has_long_scoring = True

    def __init__(self, classes: int) -> None:
        self.classes = classes
        self.best, self.rule = PUBLISHED[classes]
        self.rates = np.resize(self.SERVICE_RATES, classes)
        # The events are a service in each class, followed by the two kinds of arrival.
        event_rates = np.append(self.rates, [self.ARRIVAL_RATE] * 2)
        self._thresholds = event_rates.cumsum()[:-1] / event_rates.sum()
        # A served job moves on to the next station. After the last station, a job of the first
        # class enters the line again in the second class, and the other jobs leave.
        services = np.eye(classes, k=3) - np.eye(classes)
        services[-3, 1] = 1
        self._changes = np.vstack([services, np.eye(classes)[[0, 2]]])

    def action_space(self) -> MultiDiscrete:
        return MultiDiscrete([3] * (self.classes // 3))

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.poisson(2, (n, self.classes)).astype(float)

    def masks(self, jobs: Floats) -> Array:
        """Allow the classes that have a job, and every class at a station that is empty."""
        is_waiting = jobs.reshape(len(jobs), -1, 3) > 0
        is_idle = ~is_waiting.any(axis=2, keepdims=True)
        return (is_waiting | is_idle).reshape(jobs.shape)

    def step(self, jobs: Floats, served: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
        events = self._thresholds.searchsorted(rng.random((len(jobs), 1)))
        happens = self._happens(jobs, served, events)
        return jobs + happens * self._changes[events[:, 0]], -jobs.sum(axis=1)

    def c_mu(self, jobs: Floats) -> Ints:
        """At each station, serve the fastest class that has a job."""
        return np.where(jobs > 0, self.rates, 0).reshape(len(jobs), -1, 3).argmax(axis=2)

    def figures(self, agent: GPMD) -> dict[str, float]:
        jobs = self.mean_jobs(self.acting(agent))
        score, early_score = self.rule * jobs / self._jobs_of_rule
        return {
            "score": score,
            "early_gap": self.gap(early_score),
            "jobs": jobs[0],
            "jobs_of_rule": self._jobs_of_rule[0],
        }

    def mean_jobs(self, act: Act) -> Floats:
        """Return a policy's mean number of jobs after the burn-in, and over the ``EARLY`` events.

        The runs are those of ``cost``, but the policy is only asked after an event that changed the
        state, which few events do. So the policy must be deterministic, and have no memory.
        """
        rng = np.random.default_rng(SCORING_SEED)
        jobs = self.start(self.runs, rng)
        events = np.empty((self.length + _LOOKAHEAD, self.runs), np.uint8)
        for row in events:
            row[:] = self._thresholds.searchsorted(rng.random(self.runs))
        firsts, lasts = np.transpose([(self.burn_in, self.length), self.EARLY])
        runs = np.arange(self.runs)
        times = np.zeros(self.runs, np.int64)
        totals = np.zeros(2)
        while times.min() < self.length:
            coming = events[times[:, None] + np.arange(_LOOKAHEAD), runs[:, None]]
            happens = self._happens(jobs, act(jobs), coming)
            waits = np.where(happens.any(axis=1), happens.argmax(axis=1), _LOOKAHEAD - 1)
            later = np.minimum(times + waits + 1, self.length)
            spans = later[:, None].clip(firsts, lasts) - times[:, None].clip(firsts, lasts)
            totals += jobs.sum(axis=1) @ spans
            jobs = jobs + happens[runs, waits, None] * self._changes[coming[runs, waits]]
            times = later
        return totals / (lasts - firsts) / self.runs

    def _happens(self, jobs: Floats, served: Ints, events: Ints) -> Bools:
        """Whether each of the (runs, k) ``events`` would change its run's state."""
        is_served = (served[..., None] == np.arange(3)).reshape(jobs.shape) & (jobs > 0)
        is_possible = np.hstack([is_served, np.ones((len(jobs), 2), bool)])
        return is_possible[np.arange(len(jobs))[:, None], events]

    @cached_property
    def _jobs_of_rule(self) -> Floats:
        return self.mean_jobs(self.c_mu)
