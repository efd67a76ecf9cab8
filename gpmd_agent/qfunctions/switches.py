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
    """The switches of an action. Every attribute has an entry for each of its d columns.

    Attributes:
        own: Flags the amounts that have a switch of their own.
        shared: Flags the amounts that the shared switch turns off.
        nothing: The amount that is nearest to zero within the space.
        side: 1 if the space has only amounts above ``nothing``, −1 if only below, and otherwise 0.
        least: The smallest distance from ``nothing`` of an amount that is switched on. At a smaller
            distance, a finite difference of the return would include the jump of the fixed cost,
            and the resulting slope would drive the amount to ``nothing``.
        off: The ξ of an amount that is switched off. If possible, this value lies outside the
            action space, so that a ``Limit`` on a sum raises the other amounts first.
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
        """Apply the switches to the ``outputs`` of ξ, and return (n, d) amounts.

        The amounts have yet to be projected onto the limits.
        """
        if not self.exist:
            return outputs
        point = self.applied(outputs, self.held_on(outputs))
        return np.where(self.shared & (outputs[:, -1:] <= ON), self.off, point)

    def held_on(self, outputs: Floats) -> Bools:
        """Flag the (n, d) amounts that must be in use, given that the shared switch is on.

        These are the amounts whose own switch is on, and the strongest amount under the shared
        switch. An amount's strength is the score of its own switch, or its size if it has no
        switch. So whenever the shared switch is on, the shared fixed cost is paid, and each
        amount's own switch compares only what that amount adds.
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
        """The outputs with which ξ gives the (n, d) ``actions``. Irrelevant outputs are NaN."""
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
