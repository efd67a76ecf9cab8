"""``fit``: a better policy from logged decisions alone."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.certificates.from_samples import certify_from_samples
from gpmd_agent.evaluators.shared.counts import ENDED, Counts, Empirical
from gpmd_agent.logs.logged import Logged
from gpmd_agent.planning.solution import Solution, found
from gpmd_agent.problems.goal import checked_tau
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.checks import checked_number, require_memory
from gpmd_envs.files.log_table import Log, read_log
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.linear import occupancy

THIN = 30  # A state with fewer logged steps than this is reported as thin.
_CONFIDENCE, _QUANTILE = 0.95, 1.96


@dataclass(frozen=True, eq=False)
class Fit(Solution):
    """A ``Solution`` whose values are those of the pessimistic model.

    Attributes:
        tau: The weight of the penalty, as given or chosen.
        behaviour: (S, A), the logged policy. visits: (S,), the logged steps from each state.
        gain, gain_interval: The return over the logged behaviour, cross-fitted, at 95%.
        thin_states: Those with little data, the ones that the policy visits most coming first.
    """

    tau: float
    behaviour: Floats = field(repr=False)
    visits: Floats = field(repr=False)
    gain: float
    gain_interval: tuple[float, float]
    thin_states: list[Hashable] = field(repr=False)


def fit(
    log: PathLike | Mapping[str, Any] | Log,
    regularizer: Regularizer | None = None,
    *,
    tau: float | None = None,
    gamma: float = 0.99,
) -> Fit:
    """Improve on the behaviour in ``log``, without straying from what it shows.

    Args:
        log: A CSV path or a mapping of columns: ``state``, ``action``, ``reward``, ``next_state``
            and optionally ``terminated``, in the order that they happened.
        regularizer: With none, or hard rules alone, KL to the logged behaviour is the penalty.
        tau: Its weight. For that default penalty, it may be left to the noise in the log.
        gamma: The discount.
    """
    gamma = checked_number("gamma", gamma, 0, 1, "[]")
    checked_tau(regularizer, tau)
    log = log if isinstance(log, Log) else read_log(log)
    axes, terminal = Axes(log.states, log.actions), _terminal(log)
    require_memory(
        300.0 * len(log.states) * len(log.actions), "a table of the log's states and actions"
    )
    counts = _counts(log, terminal)
    known_range = (counts.low, counts.high) if counts.low < counts.high else None
    whole = Logged(Empirical(counts, (len(log.states), len(log.actions))), terminal, gamma)
    del counts
    tau = whole.default_tau() if tau is None else float(tau)
    problem, best = whole.improve(axes, regularizer, tau)
    choice, v = best.choice, best.v
    if (
        strayed := ((choice.policy > 0) & ~whole.model.tried).any(axis=1) & (whole.visits > 0)
    ).any():
        warn(
            f"in {strayed.sum()} state(s), such as "
            f"{log.states[int(strayed.argmax())]!r}, the logged "
            "actions cannot keep the rules, so the policy also takes others",
            stacklevel=2,
        )

    evidence = whole.model.evidence(known_range, math.log(len(log.states)), None, _CONFIDENCE)
    certificate = certify_from_samples(problem, evidence, choice.policy, tau, v)
    used = occupancy(whole.dynamics, choice.policy, whole.model.initial, gamma).sum(axis=1)
    thin = [
        s for s in np.argsort(-used, kind="stable") if whole.visits[s] < THIN and not terminal[s]
    ]
    solution = found(problem, best._replace(certificate=certificate))
    behaviour, visits = whole.behaviour, whole.visits
    apparent, _ = whole.gain(choice.policy, behaviour, whole.v)
    del (
        whole,
        problem,
        evidence,
    )  # A large log's model should not stay in memory beside its two halves.
    gain, error = _cross_fitted_gain(log, axes, terminal, regularizer, tau, gamma)
    # Policies fitted on half of the log gain less than this one, and the log itself flatters it.
    interval = gain - _QUANTILE * error, max(gain + _QUANTILE * error, apparent)
    return Fit(
        **solution,
        tau=tau,
        behaviour=behaviour,
        visits=visits,
        gain=gain,
        gain_interval=interval,
        thin_states=[log.states[s] for s in thin],
    )


def _terminal(log: Log) -> Bools:
    """States without rows. If the log marks endings, a state that it was cut off in is not one."""
    marked = any(block.terminated.any() for block in log.blocks)
    terminal = np.ones(len(log.states), bool)
    for block in log.blocks:
        terminal[block.state] = False
        if marked:
            terminal[block.successor[~block.terminated]] = False
    if terminal.any() and not marked:
        warn(
            f"the log marks no endings, so the {terminal.sum()} state(s) without rows, such as "
            f"{log.states[int(terminal.argmax())]!r}, are taken to end the episode",
            stacklevel=3,
        )
    return terminal


def _counts(log: Log, terminal: Bools, half: int | None = None) -> Counts:
    """Count all rows, or a random half. An episode starts where a row does not follow the last."""
    counts, rng, expected = Counts(), np.random.default_rng(0), ENDED
    for state, action, reward, successor, terminated, truncated in log.blocks:
        successor = np.where(terminated | terminal[successor], ENDED, successor)
        following = np.append(expected, np.where(truncated, ENDED, successor))
        counts.add_starts(state[state != following[:-1]])
        expected = following[-1]
        kept = slice(None) if half is None else rng.integers(2, size=len(state)) == half
        counts.add(
            state[kept].astype(np.int64) * len(log.actions) + action[kept],
            successor[kept],
            reward[kept],
        )
    return counts


def _cross_fitted_gain(
    log: Log, axes: Axes, terminal: Bools, regularizer: Regularizer | None, tau: float, gamma: float
) -> tuple[float, float]:
    """Fit on each half and judge on the other. The two answers are far from independent, so their
    standard errors are averaged, with no credit for having two.
    """
    shape = len(log.states), len(log.actions)
    halves = [
        Logged(Empirical(_counts(log, terminal, half), shape), terminal, gamma) for half in (0, 1)
    ]
    if min(half.visits.sum() for half in halves) < 10:
        return 0.0, math.inf
    answers = [
        judge.gain(
            taught.improve(axes, regularizer, tau)[1].choice.policy, taught.behaviour, taught.v
        )
        for taught, judge in (halves, halves[::-1])
    ]
    gain, error = np.mean(answers, axis=0).tolist()
    return gain, error
