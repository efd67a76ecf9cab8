"""A log-barrier penalty, which keeps action probabilities strictly below given upper bounds."""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.regularizers.base import BuiltIn
from gpmd_agent.regularizers.tables import Axes, Table, checked_table
from gpmd_agent.regularizers.terms import Terms

# The barrier also imposes a hard upper bound of this factor times each cap. The factor is a few
# floating-point units below 1, so that rounding cannot put a probability exactly on the cap, where
# the barrier is infinite.
_INSIDE = 1 - 2.0**-48


@dataclass(frozen=True, eq=False, repr=False)
class LogBarrier(BuiltIn):
    """A penalty that keeps probabilities strictly below their caps: h(p) = −Σ log(cap − p).

    The sum is over the actions that have a cap.

    Args:
        caps: The cap on each action's probability, or ``inf`` for no cap. It is a number or an
            array that broadcasts to (S, A), a mapping ``{(state, action): cap}``, or a function
            from an observation to a row of A caps. A state-action pair that is not in the mapping
            has no cap.

    Raises:
        ValueError: If ``caps`` has none of these forms, or has an entry that is not positive. Use
            ``Forbid`` for a cap of 0.
    """

    caps: Table

    def __post_init__(self) -> None:
        wanted = "positive, or inf for no cap (use Forbid for a cap of 0)"
        self._keep("caps", checked_table("caps", self.caps, wanted, lambda caps: caps > 0))

    def _terms(self, axes: Axes) -> Terms:
        caps = axes.resolve("caps", self.caps, np.inf)
        return Terms(barriers=((1.0, caps),), upper=np.minimum(caps * _INSIDE, 1.0))
