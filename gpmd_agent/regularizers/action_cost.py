"""A linear cost on actions."""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.regularizers.base import BuiltIn
from gpmd_agent.regularizers.tables import Axes, Table, checked_table
from gpmd_agent.regularizers.terms import Terms


@dataclass(frozen=True, eq=False, repr=False)
class ActionCost(BuiltIn):
    """A linear penalty on actions: h(p) = Σ cost·p.

    With ``tau=1`` the cost is in the units of the reward.

    Args:
        cost: The cost of each action. It is a number or an array that broadcasts to (S, A), a
            mapping ``{(state, action): cost}``, or a function from an observation to a row of A
            costs. A state-action pair that is not in the mapping costs 0.

    Raises:
        ValueError: If ``cost`` has none of these forms, or has an entry that is not finite.
    """

    cost: Table

    def __post_init__(self) -> None:
        self._keep("cost", checked_table("cost", self.cost, "finite", np.isfinite))

    def _terms(self, axes: Axes) -> Terms:
        return Terms(cost=axes.resolve("cost", self.cost, 0.0))
