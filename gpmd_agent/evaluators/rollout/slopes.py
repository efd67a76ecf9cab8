"""Estimates Q's slope with respect to each output of ξ, by rollouts on common random numbers.

The action is a vector of d columns. They hold numeric amounts, and a one-hot code for each discrete
part of the action. A switch turns an amount with a fixed cost on or off.

In each state, one rollout takes the policy's own action, and each further rollout makes one change:
it moves an amount a little, takes another value of a discrete part, or flips a switch. The limits
may force other amounts to move too, so least squares finds the slopes from the changes that were
really made. A discrete part is a block of integer columns that add up to 1, so its slopes are the
advantages of its values.

An amount is varied with its switches on, and the discrete parts are sometimes drawn at random. So
the amounts are also learned for the decisions that the policy does not take yet.

A *line* is one of the first actions that are rolled out from a state.
"""

from typing import Any

import numpy as np

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import Batch
from gpmd_agent.qfunctions.amounts import AmountQ
from gpmd_agent.qfunctions.switches import Switches
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.numerics.projection import HIGH, LOW
from gpmd_envs.spaces.actions.amounts import Amounts
from gpmd_envs.spaces.limits import Limits

# The ridge penalty in the least-squares fit of Q's slopes. Changes of the action are measured in
# finite-difference steps, so this is a share of one squared step. The penalty keeps the equations
# solvable if two rollouts change the action in the same direction.
_RIDGE = 0.02
# The most entries of the action vector that are perturbed in one state to measure Q's slopes. The
# entries of a ``Quantities(per_row=True)`` are not counted here.
_MOST_COLUMNS = 12
# A ``Quantities(per_row=True)`` has an amount for each row of the observation, such as each shop.
# At most this many of those amounts are perturbed in one state.
_MOST_ROWS = 4
# The share of the states in which one discrete part of the action takes a random value before
# anything is varied.
_OTHER_CHOICES = 0.3


def lines_for_a_state(actions: Amounts, switches: Switches) -> int:
    """The most rollouts that ``Variations`` asks for in one state."""
    varied = sum(_counts(actions))
    return 1 + varied * (1 + bool(switches.own.any())) + bool(switches.shared.any())


class Variations:
    """The first actions of the rollouts that measure Q's slopes in a batch of n states.

    An action is a vector of d entries, called columns. A *switch* is an on/off decision that says
    whether an amount with a fixed cost is used at all. An amount may have a switch of its own, and
    amounts that share a fixed cost also have one shared switch.

    Args:
        xi: The dual variable ξ, which is the network whose outputs give the policy's action.
        batch: The states.
        spacing: (d,) The size of a change in each column.
        rng: Draws the columns to vary, the signs of the changes, and the rounding.

    Attributes:
        actions: (n, lines, d) The first actions. A *line* is one of the actions that are tried in a
            state. Line 0 is the policy's own action, with the shared switch on. Then come the lines
            that vary a column, the lines that flip that column's switch, and the line with the
            shared switch off.
        tried: (n, lines) Flags the first line, and each line whose action differs from the action
            that it is compared with.
        chosen: (n, one-hot columns) The values of the action's discrete parts in line 0.
        points: (n, outputs) The value of each output at which its slope is measured, or NaN if the
            output is not varied.
    """

    def __init__(
        self, xi: AmountQ, batch: Batch, spacing: Floats, rng: np.random.Generator
    ) -> None:
        self._switches = switches = xi.switches
        self._spacing = spacing
        self._limits = limits = limits_of(batch)
        self._rounding = int(rng.integers(1 << 30))
        n, d = limits.low.shape
        listed = xi.networks.choice_columns
        first = outputs = xi.outputs(batch.inputs)
        self.chosen = _explored_choices(xi, first, limits, rng)
        if len(listed):
            outputs = xi.outputs(batch.inputs, self.chosen)
        held_on = switches.held_on(outputs)
        wanted = limits.nearest(switches.applied(outputs, held_on))
        own = self._rounded(wanted)
        self._columns = columns = _drawn_columns(xi.networks.problem.spaces.actions, own, rng)
        count = columns.shape[1]
        at = np.arange(n)[:, None], np.arange(count), columns

        # Each entry of the action is perturbed starting from the policy's own action. If the policy
        # has switched that amount off to avoid its fixed cost, the perturbation starts from the
        # action in which the amount is switched on.
        self._is_off = (switches.own & ~held_on)[at[0], columns]
        parents, relaxed = (x[:, None].repeat(count, axis=1) for x in (own, wanted))
        further = []
        if switches.own.any():
            flipped = np.stack(
                [self._flipped(outputs, held_on, each) for each in columns.T], axis=1
            )
            further = [self._rounded(np.ascontiguousarray(x)) for x in flipped.transpose(1, 0, 2)]
            parents[self._is_off] = np.stack(further, axis=1)[self._is_off]
            relaxed[self._is_off] = flipped[self._is_off]
        if switches.shared.any():
            point = np.where(switches.shared, switches.off, switches.applied(outputs, held_on))
            further.append(self._rounded(limits.nearest(point)))
        is_held = self._is_off | held_on[at[0], columns]
        varied = self._varied(parents, relaxed[at], is_held, rng)
        self._directions = (varied - parents) / spacing

        # When a discrete part is changed, the amounts also change to those that the policy takes
        # with the part's new value.
        for line in np.flatnonzero(np.isin(columns, listed).any(axis=0)):
            answer = xi.outputs(batch.inputs, varied[:, line][:, listed])
            point = switches.applied(answer, switches.held_on(answer))
            rows = np.isin(columns[:, line], listed)
            varied[rows, line] = self._rounded(limits.nearest(point))[rows]

        self.actions = np.concatenate(
            [own[:, None], varied, *(x[:, None] for x in further)], axis=1
        )
        self.tried = (self.actions != own[:, None]).any(axis=2)
        self.tried[:, 0] = True
        self.tried[:, 1 : 1 + count] = self._directions.any(axis=2)

        amounts = limits.nearest(first[:, :d]) if len(listed) else wanted
        amounts = np.where(np.isin(np.arange(d), listed), amounts, wanted)
        amounts[at[0], columns] = np.where(self._is_off, relaxed[at], amounts[at[0], columns])
        # Perturbing one amount may force other amounts to move, to keep the action within its
        # limits. An amount counts as varied only if it moved by more than a quarter of its
        # finite-difference step, because a smaller move is too small to measure a slope.
        is_varied = (np.abs(self._directions) > 0.25).any(axis=1)
        self.points = np.where(is_varied, amounts, np.nan)
        if switches.exist:
            flips = self._by_switch(self.tried[..., None])[..., 0] > 0
            self.points = np.hstack(
                [self.points, np.where(flips, outputs[:, d:].clip(0, 1), np.nan)]
            )

    def slopes(self, q: Floats) -> Floats:
        """Return the (n, heads, outputs) slopes, from the returns ``q`` of the tried actions.

        ``q`` is (n, tried actions, heads). The heads are the reward and then each cost.
        """
        count = self._columns.shape[1]
        gains = (q - q[:, :1]) * self.tried[..., None]
        own = gains[:, 1 : 1 + count]
        if self._switches.own.any():
            flips = gains[:, 1 + count : 1 + 2 * count]
            own = own - flips * (self._is_off & self.tried[:, 1 : 1 + count])[..., None]
            flips *= np.where(self._is_off, 1.0, -1.0)[..., None]
        directions = self._directions
        products = directions @ directions.transpose(0, 2, 1) + _RIDGE * np.eye(count)
        slopes = np.linalg.solve(products, own).transpose(0, 2, 1) @ directions / self._spacing
        if not self._switches.exist:
            return slopes
        by_switch = self._by_switch(gains)
        # The last tried action turns off the amounts that share a fixed cost. Its gain is negated,
        # to give the gain from turning them on.
        by_switch[:, -1] *= -1
        return np.concatenate([slopes, by_switch.transpose(0, 2, 1)], axis=2)

    def _by_switch(self, by_line: Array) -> Floats:
        """Rearrange (n, tried actions, k) values as (n, d + 1, k), with an entry for each switch.

        A switch turns an amount with a fixed cost on or off. Entry j holds the values of the tried
        action that flips the switch of amount j. The last entry is for the switch that several
        amounts share. A switch that no tried action flips gets zeros.
        """
        n, count = self._columns.shape
        values = np.zeros((n, len(self._spacing) + 1, by_line.shape[2]))
        if self._switches.own.any():
            values[np.arange(n)[:, None], self._columns] = by_line[:, 1 + count : 1 + 2 * count]
        if self._switches.shared.any():
            values[:, -1] = by_line[:, -1]
        return values

    def _rounded(self, amounts: Floats) -> Floats:
        """Round at random, but with the same random numbers for every tried action."""
        return self._limits.whole(amounts, np.random.default_rng(self._rounding))

    def _flipped(self, outputs: Floats, held_on: Bools, columns: Ints) -> Floats:
        """Return the unrounded amounts after turning one amount on or off in each state.

        ``columns`` says which amount is flipped in each state, and ``held_on`` flags the amounts
        that are on before the flip. If several amounts share a fixed cost, a flip that would turn
        off the last of them is skipped. Turning them all off is a separate decision, which their
        shared switch makes.
        """
        switches = self._switches
        flipped = held_on.copy()
        flipped[np.arange(len(columns)), columns] ^= switches.own[columns]
        if switches.shared.any():
            flipped = np.where(
                (flipped & switches.shared).any(axis=1, keepdims=True), flipped, held_on
            )
        return self._limits.nearest(switches.applied(outputs, flipped))

    def _varied(
        self, parents: Floats, relaxed: Floats, is_held: Bools, rng: np.random.Generator
    ) -> Floats:
        """Perturb one entry of each of the (n, count, d) actions ``parents`` by its ``spacing``.

        ``relaxed`` holds the amounts before rounding. An integer amount moves in the direction of
        its ``relaxed`` value, and the direction is random if the two are equal. ``is_held`` flags
        the amounts that have a fixed cost and must stay switched on. Such an amount keeps its
        distance from ``Switches.nothing`` (usually zero), where the fixed cost makes the reward
        jump.
        """
        columns, limits = self._columns, self._limits
        n, count, d = parents.shape
        rows = np.arange(n)[:, None]
        values = parents[rows, np.arange(count), columns]
        signs = np.where(
            np.abs(relaxed - values) > 1e-6,
            np.sign(relaxed - values),
            rng.choice([-1, 1], (n, count)),
        )
        least, most = (x[rows, columns] for x in limits.reach())
        nothing, clear = self._switches.nothing[columns], self._switches.least[columns]
        least = np.where(
            is_held & (values > nothing), least.clip(np.minimum(values, nothing + clear)), least
        )
        most = np.where(
            is_held & (values < nothing), most.clip(None, np.maximum(values, nothing - clear)), most
        )
        steps = signs * self._spacing[columns]
        moved, turned = np.clip(values + steps, least, most), np.clip(values - steps, least, most)
        moved = np.where(np.abs(moved - values) >= np.abs(turned - values) / 2, moved, turned)
        each = Limits(limits.tables.repeat(count, axis=0), limits.integer)
        varied = pinned(each, parents.reshape(-1, d), columns.ravel(), moved.ravel(), rng)
        return np.where((moved == values)[..., None], parents, varied.reshape(n, count, d))


def pinned(
    limits: Limits, points: Floats, columns: Ints, values: Floats, rng: np.random.Generator
) -> Floats:
    """Return the feasible actions nearest to the (n, d) ``points``, with one entry of each fixed.

    In action i, the entry ``columns[i]`` is fixed at ``values[i]``. That value must be in the
    feasible range that ``Limits.reach`` gives. The bounds in ``limits`` are overwritten.
    """
    rows = np.arange(len(points))
    limits.tables[rows, LOW, columns] = values
    limits.tables[rows, HIGH, columns] = values
    return limits.whole(limits.nearest(points), rng)


def with_noise(
    noise: Floats, switches: Switches, policy: OraclePolicy, batch: Batch, rng: np.random.Generator
) -> Array:
    """Explore by adding Gaussian noise to the amounts in the policy's action.

    An amount that the policy has switched off, to avoid its fixed cost, stays off.
    """
    limits = limits_of(batch)
    amounts = policy.at(batch).policy
    is_off = (switches.own | switches.shared) & (amounts == switches.nothing)
    moved = np.where(is_off, switches.off, amounts + noise * rng.standard_normal(amounts.shape))
    return limits.whole(limits.nearest(moved), rng)


def limits_of(batch: Batch) -> Limits:
    oracle: Any = batch.oracle
    limits: Limits = oracle.limits
    return limits


def _explored_choices(
    xi: AmountQ, scores: Floats, limits: Limits, rng: np.random.Generator
) -> Floats:
    """Return the policy's discrete choices, with one choice made at random in some states."""
    parts = xi.networks.problem.spaces.actions.choices
    if not parts:
        return np.zeros((len(scores), 0))
    scores = scores.copy()
    explored = np.floor(rng.random(len(scores)) * len(parts) / _OTHER_CHOICES)
    for i, part in enumerate(parts):
        scores[explored == i, part] = rng.random(scores[explored == i, part].shape)
    return xi.chosen(scores, limits)


def _of_rows(actions: Amounts) -> Bools:
    """(d,) Flags the columns that belong to a ``Quantities(per_row=True)``."""
    flags = np.zeros(len(actions), bool)
    for part in actions.amount_parts:
        flags[part.columns] = part.per_row
    return flags


def _counts(actions: Amounts) -> tuple[int, int]:
    """Return how many entries of the action vector are perturbed in one state.

    The second count is for the entries of a ``Quantities(per_row=True)``, and the first count is
    for all other entries.
    """
    of_rows = int(_of_rows(actions).sum())
    others = len(actions) - of_rows - len(actions.choices)
    return min(others, _MOST_COLUMNS), min(of_rows, _MOST_ROWS)


def _drawn_columns(actions: Amounts, own: Floats, rng: np.random.Generator) -> Ints:
    """Draw the (n, count) entries of the action vector to perturb.

    A discrete part of the action is one-hot encoded. The entry of the value that it has in the
    action ``own`` is never drawn.
    """
    lots = rng.random(own.shape)
    listed = actions.layout.choice_columns
    lots[:, listed] += own[:, listed]
    of_rows = _of_rows(actions)
    pools = np.flatnonzero(~of_rows), np.flatnonzero(of_rows)
    drawn = [
        pool[lots[:, pool].argsort(axis=1)[:, :count]]
        for pool, count in zip(pools, _counts(actions), strict=True)
    ]
    return np.hstack(drawn)
