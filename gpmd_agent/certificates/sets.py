"""KL confidence sets around observed frequencies, and the highest expectation within each set."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from gpmd_agent.certificates.intervals import bernstein
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import in_parallel, kernel, non_allocating


class Sets(NamedTuple):
    """Confidence sets of the form {p: KL(empirical ‖ p) ≤ radius}.

    The counts are a sparse matrix in CSR format. Each row has its own set, and usually holds the
    observed successors of one state-action pair.
    """

    indptr: Ints
    targets: Ints
    counts: Ints
    n: Floats
    radius: Floats

    @classmethod
    def around(
        cls, indptr: Ints, targets: Ints, counts: Ints, log_states: float, log_risk: float
    ) -> "Sets":
        """Return confidence sets around the ``counts`` that hold for all sample sizes at once.

        The sets may fail with the probability risk = exp(``log_risk``). A mixture of likelihood
        ratios is a martingale, so by Ville's inequality the probability that it ever exceeds 1/risk
        is at most risk. This mixture has a prior on the number k of distinct outcomes, on which
        outcomes they are, and on their frequencies (the Krichevsky-Trofimov estimator).
        """
        n, distinct = _sizes(indptr, counts)
        log_outcomes = np.logaddexp(log_states, 0.0)  # An outcome is a state, or termination.
        support_size = distinct.clip(1, round(math.exp(min(log_outcomes, 30)))).astype(np.int64)
        k = np.arange(
            1, support_size.max(initial=1) + 1
        )  # Terms that depend only on k are computed once for each k.
        support = np.log(k * (k + 1)) + k * log_outcomes - gammaln(k + 1)
        fixed = support + gammaln(0.5) - gammaln(k / 2) - log_risk
        log_threshold = fixed[support_size - 1] + gammaln(n + support_size / 2) - gammaln(n + 0.5)
        return cls(indptr, targets, counts, n, log_threshold / np.maximum(n, 1))

    def highest_means(self, v: Floats, top: float, wanted: Floats, endings: Floats) -> Floats:
        """Return an upper bound on the expected next value ⟨p, v⟩ over each row's confidence set.

        The bound is computed only for the rows in which ``wanted`` is positive. ``top`` is an upper
        bound on the value of every outcome. The successor index ``len(v)`` stands for termination,
        whose value is ``endings[row]``.
        """
        out = np.zeros(len(self.n))
        in_parallel(
            lambda i, j: _highest_means(self, np.append(v, 0.0), top, wanted, endings, out, i, j),
            len(out),
            len(self.counts),
        )
        return out


def reward_margin(n: Floats, variance: Floats, width: float, log_risk: float) -> Floats:
    """Return the half-width of a confidence interval for each mean reward.

    The failure probability, exp(``log_risk``), is split over all sample sizes n by a union bound,
    so that the interval holds for all n simultaneously.
    """
    log_odds = np.log(6 * (n + 1) ** 2) - log_risk
    hoeffding = width * np.sqrt(log_odds / np.maximum(2 * n, 1e-9))
    return np.minimum(bernstein(variance / np.maximum(n - 1, 1e-9), n, width, log_odds), hoeffding)


@kernel
def _sizes(indptr: Ints, counts: Ints) -> tuple[Floats, Floats]:
    n = np.zeros(len(indptr) - 1)
    distinct = np.zeros(len(indptr) - 1)
    for row in range(len(n)):
        for k in range(indptr[row], indptr[row + 1]):
            n[row] += counts[k]
            distinct[row] += counts[k] > 0
    return n, distinct


@non_allocating
def _highest_means(
    sets: Sets,
    v: Floats,
    top: float,
    wanted: Floats,
    endings: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """Write an upper bound on ⟨p, v⟩ to ``out``, for the rows from ``start`` to ``stop``.

    By duality, ⟨p, v⟩ ≤ μ − exp(mean log(μ − v) − radius) for any μ ≥ top. Bounding the logarithm
    to second order gives mean + radius·d + variance/(2(d − u)), where d = μ − mean and u is how far
    the best observed outcome lies above the mean.
    """
    indptr, targets, counts, n, radius = sets
    for row in range(start, stop):
        if not (wanted[row] > 0 and n[row]):
            out[row] = top
            continue
        mean = 0.0
        variance = 0.0
        best = -np.inf
        v[-1] = endings[row]
        for k in range(indptr[row], indptr[row + 1]):
            mean += counts[k] * v[targets[k]]
        mean /= n[row]
        for k in range(indptr[row], indptr[row + 1]):
            if counts[k]:
                variance += counts[k] * (v[targets[k]] - mean) * (v[targets[k]] - mean)
                best = max(best, v[targets[k]])
        variance /= n[row]
        beyond = max(top - best, math.sqrt(variance / (2 * radius[row])), 1e-300)  # d − u
        out[row] = min(mean + radius[row] * (best - mean + beyond) + variance / (2 * beyond), top)
