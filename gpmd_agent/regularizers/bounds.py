"""Hard constraints on action probabilities. They add no penalty, and every iterate obeys them."""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.regularizers.base import BuiltIn
from gpmd_agent.regularizers.tables import Axes, Table, checked_table
from gpmd_agent.regularizers.terms import Terms


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(BuiltIn):
    """A hard rule that bounds each action's probability: lower ≤ p ≤ upper.

    Each bound is a number or an array that broadcasts to (S, A), a mapping ``{(state, action):
    bound}``, or a function from an observation to a row of A bounds. A state-action pair that is
    not in the mapping is not bounded.

    Args:
        lower: The floors, from 0 to 1. A floor does not apply to an action that is unavailable in
            the state.
        upper: The caps, from 0 to 1, or ``inf`` for no cap.

    Raises:
        ValueError: If a bound has none of these forms, or is outside its range.
    """

    lower: Table = 0.0
    upper: Table = 1.0
    has_penalty = False

    def __post_init__(self) -> None:
        floors = checked_table("lower", self.lower, "from 0 to 1", lambda x: (x >= 0) & (x <= 1))
        caps = checked_table(
            "upper",
            self.upper,
            "from 0 to 1, or inf",
            lambda x: (x >= 0) & (x <= 1) | (x == np.inf),
        )
        self._keep("lower", floors)
        self._keep("upper", caps)

    def _terms(self, axes: Axes) -> Terms:
        upper = np.minimum(axes.resolve("upper", self.upper, 1.0), 1.0)
        return Terms(lower=axes.resolve("lower", self.lower, 0.0), upper=upper)


@dataclass(frozen=True, eq=False, repr=False)
class Forbid(BuiltIn):
    """A hard rule that forbids actions: p = 0 where ``mask`` is true.

    Args:
        mask: True for each forbidden action. It is an array that broadcasts to (S, A), a mapping
            ``{(state, action): flag}``, or a function from an observation to a row of A flags. A
            state-action pair that is not in the mapping is allowed.

    Raises:
        ValueError: If ``mask`` has none of these forms, or has an entry that is not true or false.
    """

    mask: Table
    has_penalty = False

    def __post_init__(self) -> None:
        self._keep(
            "mask", checked_table("mask", self.mask, "true or false", lambda x: np.isin(x, (0, 1)))
        )

    def _terms(self, axes: Axes) -> Terms:
        return Terms(upper=1.0 - axes.resolve("mask", self.mask, 0.0))
