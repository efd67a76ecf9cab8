"""A penalty on the Kullback-Leibler divergence from a reference policy."""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.regularizers.base import BuiltIn
from gpmd_agent.regularizers.tables import Axes, Table, checked_table
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.numerics.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class KL(BuiltIn):
    """The Kullback-Leibler divergence from a reference policy: h(p) = Σ p log(p / reference).

    A zero in the reference forbids that action. The reference's probabilities must add up to 1 in
    each state. They may instead all be zero where the episode is over: in a terminal state, or in a
    model's state that leads to no more reward. The sums are checked later, when the regularizer is
    applied to a model, an environment or a log.

    Args:
        reference: The reference policy's probabilities. It is an array that broadcasts to (S, A), a
            mapping ``{(state, action): probability}``, or a function from an observation to a row
            of A probabilities. In each state, the actions that a mapping does not name share the
            remaining probability equally.

    Raises:
        ValueError: If ``reference`` has none of these forms, or has an entry that is not from 0 to
            1.
    """

    reference: Table

    def __post_init__(self) -> None:
        table = checked_table(
            "reference", self.reference, "from 0 to 1", lambda x: (x >= 0) & (x <= 1 + 1e-6)
        )
        self._keep("reference", table)

    def _terms(self, axes: Axes) -> Terms:
        reference = completed(axes.resolve("reference", self.reference, np.nan))
        total = reference.sum(axis=1, keepdims=True)
        off = (total > 0) & (np.abs(total - 1) > 0.0201)
        if off.any():  # The sum is further from 1 than rounding could explain.
            state = int(off.argmax())
            raise ValueError(
                f"the reference in {axes.state(state)} adds up to {total[state, 0]:.6g}, not 1"
            )
        allowed = reference > 0
        cost = -np.log(np.divide(reference, total, out=np.ones_like(reference), where=allowed))
        return Terms(cost, {1.0: 1.0}, upper=allowed.astype(float), blank=total == 0)


def completed(reference: Floats) -> Floats:
    """Fill in each row's NaN entries with equal shares of the row's remaining probability."""
    silent = np.isnan(reference)
    left = 1 - np.nansum(reference, axis=1, keepdims=True)
    share = np.where(left > 1e-9, left, 0.0) / np.maximum(silent.sum(axis=1, keepdims=True), 1)
    return np.where(silent, share, reference)
