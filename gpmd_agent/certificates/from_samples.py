"""How far a policy can be from the best one, when only samples of the model are known.

Each state-action pair has a confidence set of next-state distributions around its counts, and a
confidence interval around its mean reward. With the stated confidence, all of them contain the true
values at all times. Dynamic programming over the sets then bounds V* from above and V^π from below.
Whether the sets contain the true values does not depend on the policy, so the policy may depend on
the data, and sampling may stop at any time.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.certificates.evidence import Assumptions, Evidence
from gpmd_agent.certificates.sets import Sets, reward_margin
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average

_CHEAP_SWEEPS = 20  # The number of sweeps with the policy held fixed, between two full backups.
# The limit on the total number of sampled transitions that the sweeps of value iteration process.
# Stopping early loosens the bound, but leaves it valid.
_EFFORT = 2e9


def certify_from_samples(
    problem: TabularProblem, evidence: Evidence, policy: Floats, tau: float, guess: Floats
) -> Certificate:
    """Certify ``policy``. ``guess`` approximates its state values, and is only a warm start."""
    known = evidence.known
    oracle = problem.oracle
    unvisited = (known.unvisited_penalty or (0.0, 0.0)) if tau else (0.0, 0.0)
    penalty = tau * oracle.penalty(policy)
    least = oracle.least_penalized()
    # The most that the penalty can add to a value, and the most that it can subtract.
    best_bonus = _summed(
        problem.horizon,
        -min(tau * (least.penalty.min(initial=0.0) - least.gap), tau * unvisited[0]),
    )
    worst_penalty = _summed(problem.horizon, max(penalty.max(initial=0.0), tau * unvisited[1]))
    plain = Certificate(math.inf, known.confidence, _missing(evidence, unvisited) or "")
    if known.return_range:
        low, high = known.return_range
        plain = Certificate(
            high - low + best_bonus + worst_penalty,
            1.0,
            f"every return lying in [{low:g}, {high:g}]",
        )
    if _missing(evidence, unvisited):
        return plain
    assert known.reward_range is not None
    most, worst = (
        _limit(problem, known, sign) + extra
        for sign, extra in ((1, best_bonus), (-1, worst_penalty))
    )
    if most + worst == math.inf:
        return plain if known.return_range else replace(plain, basis=_ENDLESS)

    def best_response(q: Floats) -> tuple[Floats, Floats]:
        best = oracle.maximize(q, tau, 1e-9 * most)
        return best.policy, best.gap - tau * best.penalty

    sets = _ConfidenceSets(evidence, problem.gamma)
    gaps = _upper_bound(
        problem, partial(sets.lookahead, 1, most), best_response, guess, most, sets.size
    )
    gaps += _upper_bound(
        problem,
        partial(sets.lookahead, -1, worst),
        lambda q: (policy, penalty),
        -guess,
        worst,
        sets.size,
    )
    gap = max(sets.from_start(gaps, most + worst), 0.0)
    if gap >= plain.gap:
        return plain
    basis = "{:,} samples, if every reward lies in [{:g}, {:g}]".format(
        int(sets.moves.n.sum()), *known.reward_range
    )
    basis += " and comes with an ending" * bool(known.at_endings)
    basis += f", and {plain.basis.replace('lying', 'lies')}" * bool(known.return_range)
    basis += f" and {known.caveat}" * bool(known.caveat)
    return Certificate(gap, known.confidence, basis)


_ENDLESS = "with gamma = 1, samples cannot bound the length of an episode; state a return_range"


def evaluation_error(
    problem: TabularProblem, evidence: Evidence, policy: Floats, tau: float, q: Floats, v: Floats
) -> float:
    """Bound the error of ``q`` as the Q of ``policy``, over all sampled (s, a).

    The bound assumes that the states in the table are the only states that exist.
    """
    if evidence.known.reward_range is None or problem.horizon == math.inf:
        return math.inf
    sets = _ConfidenceSets(
        evidence._replace(known=evidence.known._replace(unvisited_penalty=None)), problem.gamma
    )
    errors = []
    drift = 0.0
    for sign in (1, -1):
        bound = sets.lookahead(sign, math.inf, sign * v, np.ones(q.shape))
        residual = average(policy, bound) - sign * (tau * problem.oracle.penalty(policy) + v)
        drift = max(drift, residual.max(where=problem.playable.any(axis=1), initial=0.0))
        errors.append((bound - sign * q).max(where=sets.moves.n.reshape(q.shape) > 0, initial=0.0))
    return float(max(errors) + problem.gamma * problem.horizon * drift)


class _ConfidenceSets:
    """The confidence sets for each state-action pair's transitions and rewards.

    In the methods, a ``sign`` of −1 negates every reward, which turns an upper bound into a lower
    bound.
    """

    def __init__(self, evidence: Evidence, gamma: float) -> None:
        known = self.known = evidence.known
        assert known.reward_range is not None
        low, high = known.reward_range
        self.starts = evidence.starts
        self.gamma = gamma
        # The probability that the bound fails, 1 − confidence, is split equally between the
        # confidence sets for start states, transitions and rewards.
        self.log_risk = math.log((1 - known.confidence) / 3)
        each = self.log_risk - known.log_states - math.log(evidence.reward_mean.shape[1])
        self.moves = Sets.around(
            evidence.indptr, evidence.targets, evidence.counts, known.log_states, each
        )
        margin = reward_margin(evidence.reward_count, evidence.reward_variance, high - low, each)
        self.size = len(evidence.counts)
        self._most = {1: high, -1: -low}
        self._rewards = {
            s: np.minimum(s * evidence.reward_mean + margin, x) for s, x in self._most.items()
        }
        self._nothing = np.zeros(margin.size)

    def lookahead(self, sign: int, limit: float, v: Floats, wanted: Floats) -> Floats:
        """Return an upper bound on Q, from one Bellman backup of the state values ``v``.

        If a step might lead to a state that was never visited, that state's value is taken to be
        ``limit``.
        """
        top = self.gamma * (max(v.max(), 0.0) if self.known.unvisited_penalty is None else limit)
        rewards = self._rewards[sign]
        at_endings = self.known.at_endings
        endings = rewards.ravel() if at_endings else self._nothing
        top = max(top, self._most[sign]) if at_endings else top
        means = self.moves.highest_means(self.gamma * v, top, wanted.ravel(), endings).reshape(
            rewards.shape
        )
        return means if at_endings else rewards + means

    def from_start(self, gaps: Floats, limit: float) -> float:
        if self.known.known_start:
            return float(self.starts @ gaps)
        counted = (
            np.array([0, len(gaps)]),
            np.arange(len(gaps), dtype=np.uint32),
            self.starts.astype(np.int64),
        )
        starts = Sets.around(*counted, self.known.log_states, self.log_risk)
        top = gaps.max() if self.known.unvisited_penalty is None else limit
        return float(starts.highest_means(gaps, top, np.ones(1), np.zeros(1))[0])


def _missing(evidence: Evidence, unvisited: tuple[float, float]) -> str | None:
    if not evidence.counts.any():
        return "nothing has been sampled"
    if evidence.known.reward_range is None:
        return "the range of the rewards is not known, or a reward fell outside the stated one"
    if not np.isfinite([evidence.known.log_states, *unvisited]).all():
        return "nothing bounds the states that were never visited"
    return None


def _summed(horizon: float, each: float) -> float:
    return horizon * each if each > 0 else 0.0


def _limit(problem: TabularProblem, known: Assumptions, sign: int) -> float:
    """Return an upper bound on ``sign`` times any state's unregularized value."""
    assert known.reward_range is not None
    worst, best = sorted(sign * x for x in known.reward_range)
    limit = _summed(1 if known.at_endings else problem.horizon, best)
    # If no reward is negative, the rest of an episode earns no more than the whole episode.
    if known.return_range and worst >= 0 and problem.gamma == 1:
        limit = min(limit, max(sign * x for x in known.return_range))
    return limit


def _upper_bound(
    problem: TabularProblem,
    lookahead: Callable[[Floats, Floats], Floats],
    respond: Callable[[Floats], tuple[Floats, Floats]],
    guess: Floats,
    limit: float,
    size: int,
) -> Floats:
    """Bound the state values from above, by optimistic value iteration.

    Each backup uses the most favourable transition probabilities in each confidence set.
    ``respond`` maps Q to a policy and to a term that is added to each state's value, which accounts
    for the regularizer's penalty. ``limit`` is a known upper bound on every value.
    """
    live = 1.0 if problem.terminal is None else ~problem.terminal
    everything = np.ones(problem.oracle.shape)
    rounds = int(np.clip(_EFFORT / size / _CHEAP_SWEEPS, 1, 500))

    def backup(v: Floats) -> tuple[Floats, Floats, Floats]:
        q = lookahead(v, everything)
        policy, extra = respond(q)
        return (average(policy, q) + extra) * live, policy, extra

    # Value iteration starts from the limit and decreases, so every iterate is an upper bound.
    if problem.horizon == math.inf:
        v = np.full(len(guess), limit) * live
        for _ in range(4 * rounds):
            before = v
            v = np.minimum(backup(v)[0], v)
            if (before - v).max() <= 1e-6 * limit:
                break
        return v
    v = np.minimum(guess, limit) * live
    bound = np.full(len(guess), np.inf)
    for left in reversed(range(rounds)):
        following, policy, extra = backup(v)
        moved = np.minimum(following, limit) - v
        before = bound
        bound = following + (problem.horizon - 1) * max(moved.max(), 0.0)
        # Estimate how far the values may still move, and how far the bound may still move. The
        # smaller distance is used, because the bound can settle long before the values do.
        drift = np.abs(bound - before).max() * max(problem.horizon / _CHEAP_SWEEPS, 1)
        ahead = min(problem.horizon * np.abs(moved).max(), drift)
        if not left or ahead <= 0.02 * np.abs(v - guess).mean():
            break
        for _ in range(_CHEAP_SWEEPS):
            v = np.minimum(average(policy, lookahead(v, policy)) + extra, limit) * live
    return np.minimum(bound, limit)
