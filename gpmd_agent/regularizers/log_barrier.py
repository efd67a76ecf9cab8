"""Caps that the policy stays strictly below."""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.regularizers.base import BuiltIn
from gpmd_agent.regularizers.tables import Axes, Table, checked_table
from gpmd_agent.regularizers.terms import Terms

_INSIDE = 1 - 2.0**-48  # A few units in the last place: rounding must not land on a cap.


@dataclass(frozen=True, eq=False, repr=False)
class LogBarrier(BuiltIn):
    """h(p) = −Σ log(cap − p) over the capped pairs. ``caps`` is ``inf`` where there is none."""

    caps: Table

    def __post_init__(self) -> None:
        wanted = "positive, or inf for no cap (use Forbid for a cap of 0)"
        self._keep("caps", checked_table("caps", self.caps, wanted, lambda caps: caps > 0))

    def _terms(self, axes: Axes) -> Terms:
        caps = axes.resolve("caps", self.caps, np.inf)
        return Terms(barriers=((1.0, caps),), upper=np.minimum(caps * _INSIDE, 1.0))
