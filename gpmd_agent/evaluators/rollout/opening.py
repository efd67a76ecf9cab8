"""Two experiments at the start of learning, for actions that are numeric amounts.

The first experiment measures how large each amount should be. The second finds the amounts that
have a fixed cost.

Gradients are local, so they cannot find the scale of an amount whose bound is far too wide, and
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

# Before learning, two experiments measure the scale of each amount in the action, and look for
# fixed costs. Each experiment takes at most this share of the training run's step limit.
_SHARE = 0.02
# Each experiment also takes at most this share of the steps left in the current call of ``learn``.
_SHARE_OF_CALL = 0.25
# The smallest and the largest number of states from which an experiment starts its rollouts.
_STATES = 6, 128
# An experiment's rollouts are longer than one step only if its step budget then still pays for
# rollouts from this many states.
_ENOUGH_STATES = 24
_LENGTH = 12  # The most steps of a rollout, so that a cost or a gain that comes later counts too.
# If a ``Quantities`` space has at most this many amounts, each amount is tested separately. In a
# larger space, one amount is drawn at random in each state, and the result is applied to all the
# amounts. The same is done for a ``per_row`` space, which has one amount for each item.
_MOST_ALONE = 24
_SIGNIFICANT = 4.0  # A mean counts as positive if it is this many standard errors above zero.
# To find an amount's natural scale, it is tried at 1, 1/4, 1/16, ... of half its range.
_SIZES = 4.0 ** -np.arange(12)
# An amount's default scale is half its range. A measured scale replaces the default only if the
# default is more than this many times as large.
_GENEROUS = 8.0
# A fixed cost shows as a jump in the return when an amount is moved slightly away from zero. This
# is the length of that move, as a share of the amount's scale.
_LITTLE = 0.02


class _Trials:
    """Rollouts that compare several values of one amount in the first action.

    After the first step, every rollout follows the same constant policy.

    Args:
        sampler: Takes the steps.
        xi: The dual variable ξ whose policy takes all steps after the first.
        states: The states to start from. Only as many are used as the steps allow.
        lines: The number of rollouts from each state for each class of amounts. A *class* is a
            group of amounts that are tested together and get the same result (see ``_classes``).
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
        # The action's discrete parts are random, since an amount may have an effect only with one
        # of their values.
        self.chosen = xi.chosen(self.rng.random(self.limits.low.shape), self.limits)
        self._listed = xi.networks.choice_columns

    def by_class(self) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """From each group of amounts that are tested together, draw one amount for each state.

        Each yielded tuple holds the group's indices in the action vector, the (n,) drawn indices,
        and the (n,) least and greatest values that the limits allow for the drawn amounts.
        """
        rows = np.arange(len(self.states))
        least, most = self.limits.reach()
        for members in self.classes if self.are_affordable else ():
            columns = self.rng.choice(members, len(rows))
            yield members, columns, least[rows, columns], most[rows, columns]

    def returns(self, others: list[Floats], columns: Ints, values: Floats) -> Floats:
        """Return the first step's returns and the entire rollout's returns, stacked.

        The shape is (2, states, rollouts, 1 + budgets), with the reward before the costs.
        In rollout i of each state, the amount in ``columns`` is ``values[:, i]``, and the other
        amounts are ``others[i]``.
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
    """Whether the step limit allows both ``measured_sizes`` and ``measured_switches`` to run."""
    classes = _classes(sampler.problem.spaces.actions)
    return _room(sampler) >= _STATES[0] * len(_SIZES) * len(classes)


def _room(sampler: SimulationSampler) -> float:
    """Return the step budget for one call of ``measured_sizes`` or ``measured_switches``."""
    return min(_SHARE * sampler.counter.limit, _SHARE_OF_CALL * sampler.counter.left)


def measured_sizes(sampler: SimulationSampler, idle: AmountQ, half_range: Floats) -> Floats:
    """Return each amount's initial scale: half its range, or less if the range is far too wide.

    In start states, each amount is tried at sizes over many orders of magnitude. All other amounts,
    and all later steps, follow the policy of ``idle``, which keeps every amount as near to zero as
    possible. If some size earns significantly more than the smallest size, the measured scale is
    twice the largest size whose mean return is above that of the smallest size.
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
        # The size with the highest mean gain may lose in many states, so that its gain is not
        # statistically significant. The significance test is therefore applied to every size.
        if any(_is_positive(each, returns[:, -1]) for each in gains.T):
            largest = int(np.argmax(gains.mean(axis=0) > 0))
        share = 2 * np.max(np.abs(values - nothing)[:, largest] / half_range[columns])
        if 0 < share < 1 / _GENEROUS:
            sizes[members] *= share
    return sizes


def measured_switches(
    sampler: SimulationSampler, xi: AmountQ, states: StateBatch, sizes: Floats
) -> Switches:
    """Find the amounts that have a fixed cost, and give each of them a learned on/off switch.

    ``Switches.nothing`` is each amount's value nearest to zero. An amount has a fixed cost if the
    reward jumps down, or a cost jumps up, as the amount leaves that value. Each amount is tried at
    ``nothing``, and at one, two and three small steps from there.

    If the jump occurs while the other amounts are in use, the amount gets its own switch. If a
    further jump occurs only while the other amounts are at ``nothing``, the amounts share a fixed
    cost, such as the charge for one delivery. One shared switch turns all such amounts off
    together.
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
    """Whether the returns jump down between the first two of four equally spaced amounts.

    ``returns`` is (n, 4), which gives two second differences. The earlier difference measures the
    jump plus the curvature, and the later difference measures only the curvature.
    """
    first, following = np.diff(returns, 2, axis=1).T
    return _is_positive(first, returns) and bool(first.mean() > 2 * following.mean())


def _is_positive(values: Floats, beside: Floats) -> bool:
    """Whether the mean of ``values`` is significantly above zero.

    The mean must also exceed the rounding error of numbers that are as large as ``beside``.
    """
    error = values.std(ddof=1) / math.sqrt(len(values))
    return bool(values.mean() > _SIGNIFICANT * error + 1e-6 * np.abs(beside).mean())


def _classes(actions: Amounts) -> list[Ints]:
    """Return the groups of amounts that are tested together, as indices into the action vector.

    All the amounts of a group get the same measured scale factor and the same kind of switch.
    """
    classes = []
    for part in actions.amount_parts:
        columns = np.arange(len(actions))[part.columns]
        classes += (
            [columns] if part.per_row or len(columns) > _MOST_ALONE else list(columns[:, None])
        )
    return classes


def _away(switches: Switches) -> Floats:
    """Return +1 or −1 for each amount: the direction in which it is moved away from zero.

    The direction is −1 only if the amount's range has no positive values.
    """
    return np.where(switches.side < 0, -1.0, 1.0)


def _rounded_up(steps: Floats, is_whole: Bools) -> Floats:
    return np.where(is_whole, np.ceil(steps), steps)
