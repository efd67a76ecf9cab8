"""Entropy regularizers, which spread the policy's probability over more actions."""

import math
from dataclasses import dataclass

from gpmd_agent.regularizers.base import BuiltIn
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import ENTROPY, Terms


@dataclass(frozen=True, repr=False)
class Entropy(BuiltIn):
    """The negative Shannon entropy: h(p) = Σ p log p.

    Every allowed action keeps some probability.
    """

    def _terms(self, axes: Axes) -> Terms:
        return ENTROPY


@dataclass(frozen=True, repr=False)
class Tsallis(BuiltIn):
    """The negative Tsallis entropy: h(p) = (Σ p^q − 1)/(q − 1).

    Args:
        q: The entropic index. For q > 1, poor actions get a probability of exactly zero. With q = 1
            the penalty is the same as ``Entropy``.

    Raises:
        ValueError: If ``q`` is not a finite number above 0.
    """

    q: float = 2.0

    def __post_init__(self) -> None:
        if not 0 < self.q < math.inf:
            raise ValueError(f"Tsallis needs a finite q above 0, got {self.q}")

    def _terms(self, axes: Axes) -> Terms:
        return Terms(powers={float(self.q): 1.0})
