"""Switches between "nothing" and "something", for amounts that have a fixed cost.

"Nothing" is the amount nearest to zero. A fixed cost makes the reward jump there, and gradient
steps cannot cross a jump. So such an amount gets a switch, which is learned from rollouts with the
switch on and off. The amount itself only says how much to take when its switch is on. If several
amounts share a fixed cost, such as the charge for one delivery, they also share one further switch.

An action is a vector of d numbers, called columns. With switches, the dual variable ξ has 2d + 1
outputs: the d columns, a score for each column's own switch, and a score for the shared switch. A
switch is on if its score is above ``ON``.
"""

from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats

ON = 0.5


class Switches(NamedTuple):
    """The on/off switches of an action that is a vector of d amounts, such as order quantities.

    An amount with a fixed cost has a learned switch, which decides whether any of the amount is
    used. Amounts that share a fixed cost also have one shared switch. Every attribute has an entry
    for each of the d amounts.

    Attributes:
        own: Flags the amounts that have a switch of their own.
        shared: Flags the amounts that the shared switch turns off.
        nothing: The amount that is nearest to zero within the space.
        side: 1 if the space has only amounts above ``nothing``, −1 if only below, and otherwise 0.
        least: The smallest distance from ``nothing`` of an amount that is switched on. At a smaller
            distance, a finite difference of the return would include the jump of the fixed cost,
            and the resulting slope would drive the amount to ``nothing``.
        off: The value of an amount that is switched off, before it is projected onto the limits. If
            possible, this value lies outside the action space, so that a ``Limit`` on a sum raises
            the other amounts first.
    """

    own: Bools
    shared: Bools
    nothing: Floats
    side: Floats
    least: Floats
    off: Floats

    @classmethod
    def none(cls, low: Floats, high: Floats) -> "Switches":
        """Describe amounts between ``low`` and ``high``, none of which can be switched off."""
        nothing = np.clip(0.0, low, high)
        side = 1.0 * (nothing == low) - 1.0 * (nothing == high)
        flags = np.zeros(len(low), bool)
        return cls(flags, flags, nothing, side, 0 * nothing, nothing - side * (high - low))

    @property
    def exist(self) -> bool:
        return bool((self.own | self.shared).any())

    def point(self, outputs: Floats) -> Floats:
        """Turn the policy's raw ``outputs`` into (n, d) amounts, by applying the on/off switches.

        If there are switches, a row of ``outputs`` has the d amounts, a score for each amount's own
        switch, and a score for the shared switch. The result has yet to be projected onto the
        limits.
        """
        if not self.exist:
            return outputs
        point = self.applied(outputs, self.held_on(outputs))
        return np.where(self.shared & (outputs[:, -1:] <= ON), self.off, point)

    def held_on(self, outputs: Floats) -> Bools:
        """Flag the (n, d) amounts that must be in use, given that the shared switch is on.

        Amounts that share a fixed cost have a shared on/off switch, and each amount may also have a
        switch of its own. An amount is flagged if its own switch is on. Among the amounts under the
        shared switch, the one with the highest score is flagged too. The score is that of the
        amount's own switch, or the amount's size if it has no switch.

        So the shared fixed cost is paid whenever the shared switch is on. Turning an amount's own
        switch on or off then compares only what that amount adds.
        """
        d = len(self.own)
        if not self.exist:
            return np.zeros((len(outputs), d), bool)
        scores = outputs[:, d:-1]
        sizes = (
            self._sides(outputs) * (outputs[:, :d] - self.nothing) / np.maximum(self.least, 1e-300)
        )
        strengths = np.where(self.shared, np.where(self.own, scores, sizes), -np.inf)
        strongest = self.shared & (strengths == strengths.max(axis=1, keepdims=True))
        return (self.own & (scores > ON)) | strongest

    def applied(self, outputs: Floats, held_on: Bools) -> Floats:
        """Return the (n, d) amounts before projection, assuming that the shared switch is on.

        The amounts in ``held_on`` are on, and all others that have their own switch are off.
        """
        xi = outputs[:, : len(self.own)]
        if not self.exist:
            return xi
        sides = self._sides(outputs)
        on = self.nothing + sides * np.maximum(sides * (xi - self.nothing), self.least)
        return np.where(held_on, on, np.where(self.own, self.off, xi))

    def outputs_for(self, actions: Floats) -> Floats:
        """Return the policy's raw outputs that ``point`` would turn into the (n, d) ``actions``.

        An output that has no effect, such as the size of an amount that is switched off, is NaN.
        """
        if not self.exist:
            return actions
        is_on = actions != self.nothing
        shared_on = (is_on & self.shared).any(axis=1, keepdims=True)
        counts = shared_on | ~self.shared
        amounts = np.where(counts & (is_on | ~self.own), actions, np.nan)
        return np.hstack([amounts, np.where(counts & self.own, is_on, np.nan), shared_on])

    def _sides(self, outputs: Floats) -> Floats:
        is_above = outputs[:, : len(self.own)] >= self.nothing
        return np.where(self.side == 0, 2.0 * is_above - 1, self.side)
