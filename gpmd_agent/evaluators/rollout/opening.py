"""Two experiments that open a run with amounts: how large the amounts are, and where they jump.

Slopes are local, so they cannot find the scale of an amount whose bound is a generous guess, and
they cannot cross the jump of a fixed cost. Both experiments try one amount at a time, on common
random numbers, and they are put off while the run has too few steps for them.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.evaluators.rollout.slopes import limits_of, pinned
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.amounts import AmountQ
from gpmd_agent.qfunctions.switches import Switches
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.actions.amounts import Amounts
from gpmd_envs.spaces.limits import Limits

_SHARE = 0.02  # Each experiment takes at most this share of the run's steps,
_SHARE_OF_CALL = 0.25  # and this share of the steps that the present call of ``learn`` has left.
_STATES = 6, 128  # The fewest and the most states of an experiment.
_ENOUGH_STATES = 24  # The rollouts are only longer than one step if this many states can have them.
_LENGTH = 12  # The most steps of a rollout, so that a cost or a gain that comes later counts too.
_MOST_ALONE = 24  # The amounts of a larger part are tried as one class, as those of rows are.
_SIGNIFICANT = 4.0  # The standard errors by which a mean must exceed zero.
_SIZES = 4.0 ** -np.arange(12)  # The sizes that are tried, as shares of half an amount's range.
_GENEROUS = 8.0  # A range is replaced by a measured size if it is this many times as large.
_LITTLE = 0.02  # "A little" is this share of an amount's size.


class _Trials:
    """Rollouts in which one amount takes given values, and a constant policy follows.

    Args:
        sampler: Takes the steps.
        xi: The constant ξ of the following steps.
        states: The states to start from. Only as many are used as the steps allow.
        lines: The number of rollouts from each state, for each class of amounts.
    """

    def __init__(
        self, sampler: SimulationSampler, xi: AmountQ, states: StateBatch, lines: int
    ) -> None:
        problem = xi.networks.problem
        self.sampler = sampler
        self.policy: OraclePolicy = xi.policy(problem, 0.0, 0.0)
        self.classes = _classes(problem.spaces.actions)
        room = _room(sampler) / (lines * len(self.classes))
        self.length = int(np.clip(min(room / _ENOUGH_STATES, problem.planning_horizon), 1, _LENGTH))
        self.states = states[: int(min(_STATES[1], max(room / self.length, 1)))]
        self.are_affordable = len(self.states) >= _STATES[0]
        self.limits = limits_of(problem.batch_of_values(self.states.values, self.states.masks))
        self.rng = sampler.generator()
        # The listed parts are random, since an amount may only count with one of their values.
        self.chosen = xi.chosen(self.rng.random(self.limits.low.shape), self.limits)
        self._listed = xi.networks.choice_columns

    def by_class(self) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """Yield each class, one of its amounts for each state, and how far that amount reaches."""
        rows = np.arange(len(self.states))
        least, most = self.limits.reach()
        for members in self.classes if self.are_affordable else ():
            columns = self.rng.choice(members, len(rows))
            yield members, columns, least[rows, columns], most[rows, columns]

    def returns(self, others: list[Floats], columns: Ints, values: Floats) -> Floats:
        """The (2, n, lines, heads) returns of the first step, and of the whole rollout.

        In line i, the amount in ``columns`` is ``values[:, i]``, and the others are ``others[i]``.
        """
        lines = []
        for point, each in zip(others, values.T, strict=True):
            points = np.tile(point, (len(columns), 1))
            points[:, self._listed] = self.chosen
            limits = Limits(self.limits.tables.copy(), self.limits.integer)
            lines.append(pinned(limits, points, columns, each, np.random.default_rng(0)))
        tried = np.ones(values.shape, bool)
        lengths = sorted({1, self.length})
        reports = self.sampler.roll_out(
            self.policy, 0.0, self.states, np.stack(lines, axis=1), tried, 1, lengths
        )
        return np.array([reports[0].returns[:, :, 0], reports[-1].returns[:, :, 0]])


def are_affordable(sampler: SimulationSampler) -> bool:
    """Whether the run has enough steps for both experiments."""
    classes = _classes(sampler.problem.spaces.actions)
    return _room(sampler) >= _STATES[0] * len(_SIZES) * len(classes)


def _room(sampler: SimulationSampler) -> float:
    """The most steps that an experiment may take."""
    return min(_SHARE * sampler.counter.limit, _SHARE_OF_CALL * sampler.counter.left)


def measured_sizes(sampler: SimulationSampler, idle: AmountQ, half_range: Floats) -> Floats:
    """Half of each amount's range, or a far smaller size if the range turns out to be generous.

    From start states, each amount takes sizes over many orders of magnitude, while ``idle`` does
    nothing else. If some size gains, then sizes that do worse than the smallest are too large.
    """
    switches = idle.switches
    trials = _Trials(sampler, idle, sampler.starts(_STATES[1] // 4), len(_SIZES))
    sizes = half_range.copy()
    for members, columns, least, most in trials.by_class():
        nothing = switches.nothing[columns, None]
        steps = _rounded_up(
            half_range[columns, None] * _SIZES, trials.limits.integer[columns, None]
        )
        values = np.clip(
            nothing + _away(switches)[columns, None] * steps, least[:, None], most[:, None]
        )
        returns = trials.returns([switches.nothing] * len(_SIZES), columns, values)[1, ..., 0]
        gains = returns - returns[:, -1:]
        largest = 0
        # The size that gains most on average may lose in many states, so every size is tested.
        if any(_is_positive(each, returns[:, -1]) for each in gains.T):
            largest = int(np.argmax(gains.mean(axis=0) > 0))
        share = 2 * np.max(np.abs(values - nothing)[:, largest] / half_range[columns])
        if 0 < share < 1 / _GENEROUS:
            sizes[members] *= share
    return sizes


def measured_switches(
    sampler: SimulationSampler, xi: AmountQ, states: StateBatch, sizes: Floats
) -> Switches:
    """Switches for the amounts at whose "nothing" the reward falls, or a cost rises, by a jump.

    Each amount is tried at nothing, at a little, and at two and three times that. A jump that shows
    while the other amounts are something is the amount's own. A further jump that shows only while
    they are nothing is shared.
    """
    switches = xi.switches
    trials = _Trials(sampler, xi, states, 8)
    own, shared = np.zeros((2, len(sizes)), bool)
    signs = np.append(1.0, -np.ones(len(xi.multipliers)))
    for members, columns, least, most in trials.by_class():
        nothing, away = switches.nothing[columns], _away(switches)[columns]
        is_whole = trials.limits.integer[columns]
        room = np.where(away > 0, most - nothing, nothing - least) / 3
        little = np.minimum(
            _rounded_up(_LITTLE * sizes[columns], is_whole),
            np.where(is_whole, np.floor(room), room),
        )
        fits = (least <= nothing) & (nothing <= most) & (little > 0)
        if fits.sum() < _STATES[0]:
            continue
        values = nothing[:, None] + (away * little)[:, None] * np.tile(np.arange(4), 2)
        others = [xi.model.normalization.offset] * 4 + [switches.nothing] * 4
        returns = trials.returns(others, columns, np.clip(values, least[:, None], most[:, None]))
        for series in (signs * returns[:, fits]).transpose(0, 3, 1, 2).reshape(-1, fits.sum(), 8):
            beside, alone = series[:, :4], series[:, 4:]
            own[members] |= _jumps(beside)
            shared[members] |= _jumps(alone) and _jumps(alone - beside)
    if shared.sum() == 1:
        own, shared = own | shared, np.zeros_like(shared)
    return switches._replace(own=own, shared=shared)


def _jumps(returns: Floats) -> bool:
    """Whether (n, 4) returns at equal steps from nothing fall in the first step by a jump.

    The first second difference holds the jump and the curvature, and the next only the curvature.
    """
    first, following = np.diff(returns, 2, axis=1).T
    return _is_positive(first, returns) and bool(first.mean() > 2 * following.mean())


def _is_positive(values: Floats, beside: Floats) -> bool:
    """Whether the mean is above zero by more than chance, and than the rounding of ``beside``."""
    error = values.std(ddof=1) / math.sqrt(len(values))
    return bool(values.mean() > _SIGNIFICANT * error + 1e-6 * np.abs(beside).mean())


def _classes(actions: Amounts) -> list[Ints]:
    """The sets of amounts that are tried as one."""
    classes = []
    for part in actions.amount_parts:
        columns = np.arange(len(actions))[part.columns]
        classes += (
            [columns] if part.per_row or len(columns) > _MOST_ALONE else list(columns[:, None])
        )
    return classes


def _away(switches: Switches) -> Floats:
    """The direction in which each amount is tried."""
    return np.where(switches.side < 0, -1.0, 1.0)


def _rounded_up(steps: Floats, is_whole: Bools) -> Floats:
    return np.where(is_whole, np.ceil(steps), steps)
