"""A linear cost on actions."""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.regularizers.base import BuiltIn
from gpmd_agent.regularizers.tables import Axes, Table, checked_table
from gpmd_agent.regularizers.terms import Terms


@dataclass(frozen=True, eq=False, repr=False)
class ActionCost(BuiltIn):
    """h(p) = Σ cost·p. With ``tau=1`` the cost is in the units of the reward."""

    cost: Table

    def __post_init__(self) -> None:
        self._keep("cost", checked_table("cost", self.cost, "finite", np.isfinite))

    def _terms(self, axes: Axes) -> Terms:
        return Terms(cost=axes.resolve("cost", self.cost, 0.0))
