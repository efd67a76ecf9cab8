"""How far a policy can be from the best one, when only samples of the model are known.

Around each pair's counts lies a set of next-state distributions, and around its mean reward an
interval. With the stated confidence, all of them hold the truth at all times. Dynamic programming
over the sets then bounds V* from above and V^π from below. Since the event concerns the model
alone, the policy may depend on the data, and sampling may stop whenever it likes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.certificates.evidence import Evidence
from gpmd_agent.certificates.intervals import bernstein
from gpmd_agent.problems.base import Problem
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel, spread
from gpmd_envs.numerics.linear import average

_CHEAP_SWEEPS = 20  # With the policy held fixed, between two full ones.
_EFFORT = 2e9  # Table entries. Stopping early loosens the bound, and leaves it valid.


def certify_from_samples(
    problem: Problem, evidence: Evidence, policy: Floats, tau: float, guess: Floats
) -> Certificate:
    """Certify ``policy``. ``guess`` is near its values, and only saves time."""
    oracle, horizon = problem.oracle, problem.horizon
    unmet = (evidence.unmet_penalty or (0.0, 0.0)) if tau else (0.0, 0.0)
    if missing := _missing(evidence, horizon, unmet):
        return Certificate(math.inf, evidence.confidence, missing)
    assert evidence.reward_range is not None
    low, high = evidence.reward_range
    log_risk = math.log((1 - evidence.confidence) / 3)  # For starts, moves and rewards.
    moves, margin = _confidence_sets(evidence, log_risk)
    charge, least = tau * oracle.penalty(policy), oracle.least_penalized()
    least_charge = min(tau * (least.penalty.min() - least.gap), tau * unmet[0])
    most = horizon * max(high - least_charge, 0.0)  # No state is worth more than this,
    worst = horizon * max(max(charge.max(), tau * unmet[1]) - low, 0.0)  # or less than minus this.

    def best_response(q: Floats) -> tuple[Floats, Floats]:
        best = oracle.maximize(q, tau, 1e-9 * most)
        return best.policy, best.gap - tau * best.penalty

    elsewhere = evidence.unmet_penalty is not None
    hopeful, fearful = (
        np.minimum(evidence.reward_mean + margin, high),
        np.maximum(evidence.reward_mean - margin, low),
    )
    gaps = _ceiling(problem, moves, hopeful, best_response, guess, most, elsewhere)
    gaps += _ceiling(problem, moves, -fearful, lambda q: (policy, charge), -guess, worst, elsewhere)

    if evidence.simulated:
        gap = evidence.starts @ gaps
    else:
        states = np.arange(len(gaps), dtype=np.uint32)
        counted = np.array([0, len(gaps)]), states, evidence.starts.astype(np.int64)
        starts = _Sets.around(*counted, evidence.log_states, log_risk)
        gap = starts.highest_means(gaps, most + worst if elsewhere else gaps.max(), np.ones(1))[0]
    basis = f"{int(moves.n.sum()):,} samples, if every reward lies in [{low:g}, {high:g}]"
    return Certificate(max(float(gap), 0.0), evidence.confidence, basis)


def evaluation_error(
    problem: Problem, evidence: Evidence, policy: Floats, tau: float, q: Floats, v: Floats
) -> float:
    """A bound on the error of ``q`` as Q of ``policy``, at every pair that the samples cover.

    It takes the states with a row to be all that there are.
    """
    if evidence.reward_range is None or problem.horizon == math.inf:
        return math.inf
    moves, margin = _confidence_sets(evidence, math.log((1 - evidence.confidence) / 3))
    errors, drift = [], 0.0
    for sign in (1, -1):
        future = np.append(sign * v, 0.0)
        best = moves.highest_means(future, future.max(), np.ones(q.size)).reshape(q.shape)
        most = sign * evidence.reward_range[sign > 0]
        bound = np.minimum(sign * evidence.reward_mean + margin, most) + problem.gamma * best
        residual = average(policy, bound) - sign * (tau * problem.oracle.penalty(policy) + v)
        drift = max(drift, residual.max(where=problem.playable.any(axis=1), initial=0.0))
        errors.append((bound - sign * q).max(where=moves.n.reshape(q.shape) > 0, initial=0.0))
    return float(max(errors) + problem.gamma * problem.horizon * drift)


def _confidence_sets(evidence: Evidence, log_risk: float) -> tuple["_Sets", Floats]:
    """For each pair, the set of its moves and the margin of its reward."""
    assert evidence.reward_range is not None
    (low, high), shape = evidence.reward_range, evidence.reward_mean.shape
    log_risk -= evidence.log_states + math.log(shape[1])
    moves = _Sets.around(
        evidence.indptr, evidence.targets, evidence.counts, evidence.log_states, log_risk
    )
    return moves, _reward_margin(
        moves.n.reshape(shape), evidence.reward_variance, high - low, log_risk
    )


def _missing(evidence: Evidence, horizon: float, unmet: tuple[float, float]) -> str | None:
    if not evidence.counts.any():
        return "nothing has been sampled"
    if horizon == math.inf:
        return "with gamma = 1, samples cannot bound the length of an episode"
    if evidence.reward_range is None:
        return "the range of the rewards is not known, or a reward fell outside the stated one"
    if not np.isfinite([evidence.log_states, *unmet]).all():
        return "nothing bounds the states that were never met"
    return None


class _Sets(NamedTuple):
    """For each row, the distributions p with KL(empirical ‖ p) ≤ radius."""

    indptr: Ints
    targets: Ints
    counts: Ints
    n: Floats
    radius: Floats

    @classmethod
    def around(
        cls, indptr: Ints, targets: Ints, counts: Ints, log_states: float, log_risk: float
    ) -> "_Sets":
        """A mixture of likelihoods is a fair bet against the truth, so by Ville's inequality it
        never wins more than 1/risk. This mixture pays for the number k of distinct outcomes, for
        which ones they are, and for their frequencies (Krichevsky and Trofimov's regret).
        """
        n, distinct = _sizes(indptr, counts)
        log_outcomes = np.logaddexp(log_states, 0.0)  # The states, and the ending.
        k = distinct.clip(1, round(math.exp(min(log_outcomes, 30))))
        support = np.log(k * (k + 1)) + k * log_outcomes - gammaln(k + 1)
        regret = gammaln(n + k / 2) - gammaln(n + 0.5) + gammaln(0.5) - gammaln(k / 2)
        return cls(indptr, targets, counts, n, (support + regret - log_risk) / np.maximum(n, 1))

    def highest_means(self, v: Floats, top: float, wanted: Floats) -> Floats:
        """Upper bounds on ⟨p, v⟩ where ``wanted`` is positive. No outcome is worth over ``top``."""
        out = np.zeros(len(self.n))
        spread(
            lambda i, j: _highest_means(self, v, top, wanted, out, i, j), len(out), len(self.counts)
        )
        return out


def _reward_margin(n: Floats, variance: Floats, width: float, log_risk: float) -> Floats:
    """The risk is spread over all n, so that the interval holds at all times."""
    log_odds = np.log(4 * (n + 1) ** 2) - log_risk
    return bernstein(variance / np.maximum(n - 1, 1e-9), n, width, log_odds)


def _ceiling(
    problem: Problem,
    moves: _Sets,
    rewards: Floats,
    respond: Callable[[Floats], tuple[Floats, Floats]],
    guess: Floats,
    limit: float,
    elsewhere: bool,
) -> Floats:
    """Upper bounds on values when each pair moves as luckily as its set allows.

    ``respond`` turns Q into a policy and an extra income. No value exceeds ``limit``; if there are
    states ``elsewhere``, they are taken to reach it.
    """
    live = 1.0 if problem.terminal is None else ~problem.terminal

    def lookahead(v: Floats, wanted: Floats) -> Floats:
        top = limit if elsewhere else max(v.max(), 0.0)
        means = moves.highest_means(np.append(v, 0.0), top, wanted.ravel())
        return rewards + problem.gamma * means.reshape(rewards.shape)

    v, everything = np.minimum(guess, limit) * live, np.ones(rewards.shape)
    for _ in range(int(np.clip(_EFFORT / len(moves.counts) / _CHEAP_SWEEPS, 1, 500))):
        q = lookahead(v, everything)
        policy, extra = respond(q)
        residual = (average(policy, q) + extra) * live - v
        bound = np.minimum(v + residual + (problem.horizon - 1) * max(residual.max(), 0.0), limit)
        moved = np.minimum(v + residual, limit) - v
        if problem.horizon * np.abs(moved).max() <= 0.02 * np.abs(v - guess).mean():
            break
        for _ in range(_CHEAP_SWEEPS):
            v = np.minimum(average(policy, lookahead(v, policy)) + extra, limit) * live
    return bound


@kernel
def _sizes(indptr: Ints, counts: Ints) -> tuple[Floats, Floats]:
    n, distinct = np.zeros(len(indptr) - 1), np.zeros(len(indptr) - 1)
    for row in range(len(n)):
        for k in range(indptr[row], indptr[row + 1]):
            n[row] += counts[k]
            distinct[row] += counts[k] > 0
    return n, distinct


@kernel
def _highest_means(
    sets: _Sets, v: Floats, top: float, wanted: Floats, out: Floats, start: int, stop: int
) -> None:
    """By duality, ⟨p, v⟩ ≤ μ − exp(mean log(μ − v) − radius) for any μ ≥ top. Bounding the
    logarithm to second order gives mean + radius·d + variance/(2(d − u)), where d = μ − mean and
    u is how far the best outcome seen lies above the mean.
    """
    indptr, targets, counts, n, radius = sets
    for row in range(start, stop):
        if not (wanted[row] > 0 and n[row]):
            out[row] = top
            continue
        mean, variance, best = 0.0, 0.0, -np.inf
        for k in range(indptr[row], indptr[row + 1]):
            mean += counts[k] * v[targets[k]]
        mean /= n[row]
        for k in range(indptr[row], indptr[row + 1]):
            if counts[k]:
                variance += counts[k] * (v[targets[k]] - mean) ** 2
                best = max(best, v[targets[k]])
        variance /= n[row]
        beyond = max(top - best, math.sqrt(variance / (2 * radius[row])), 1e-300)  # d − u
        out[row] = min(mean + radius[row] * (best - mean + beyond) + variance / (2 * beyond), top)
