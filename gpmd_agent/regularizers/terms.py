"""The normal form of a regularizer, which is the only form that the policy update's solver reads.

Every sum of built-in regularizers is, on lower ≤ p ≤ upper,

    h(p) = Σ_a [ cost_a·p_a  +  Σ_q w_q·p_a·ln_q(p_a)  −  Σ_k b_k·log(cap_ka − p_a) ],

where ln_q(p) = (p^(q−1) − 1)/(q − 1) tends to log p as q → 1. The user's own
regularizers are added to this sum as ``custom`` terms.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gpmd_agent.regularizers.tables import aligned, rows_of
from gpmd_envs.numerics.arrays import Bools, Floats, Ints


class Convex(Protocol):
    def value(self, p: Floats, states: Ints) -> Floats: ...

    def subgradient(self, p: Floats, states: Ints) -> Floats: ...


@dataclass(frozen=True)
class Terms:
    """The coefficients of a regularizer, in the normal form that this module's docstring gives.

    Each array has a row for each state and a column for each action, or broadcasts to that shape.
    If an array has fewer rows, its last row stands for all the remaining states.
    """

    cost: Floats = field(default_factory=lambda: np.full((1, 1), 0.0))
    # Maps each exponent q to the weight of the negative Tsallis entropy Σ p·ln_q(p). The exponent 1
    # gives the negative Shannon entropy.
    powers: dict[float, float] = field(default_factory=dict)
    # The weight and the caps of each log-barrier term, −weight·Σ log(cap − p).
    barriers: tuple[tuple[float, Floats], ...] = ()
    lower: Floats = field(default_factory=lambda: np.full((1, 1), 0.0))
    upper: Floats = field(default_factory=lambda: np.full((1, 1), 1.0))
    custom: tuple[tuple[float, Convex], ...] = ()
    # Flags the states in which the reference policy of a KL term gives every action probability 0.
    # No action is allowed in such a state, so it can only be terminal.
    blank: Bools = field(default_factory=lambda: np.full((1, 1), False))

    def __add__(self, other: "Terms") -> "Terms":
        exponents = sorted(self.powers.keys() | other.powers.keys())
        return Terms(
            np.add(*aligned(self.cost, other.cost)),
            {q: self.powers.get(q, 0.0) + other.powers.get(q, 0.0) for q in exponents},
            self.barriers + other.barriers,
            np.maximum(*aligned(self.lower, other.lower)),
            np.minimum(*aligned(self.upper, other.upper)),
            self.custom + other.custom,
            np.logical_or(*aligned(self.blank, other.blank)),
        )

    def scaled(self, factor: float) -> "Terms":
        """Scale the penalties. The hard rules stay, even for a factor of zero."""
        if not factor:
            return Terms(lower=self.lower, upper=self.upper, blank=self.blank)
        return replace(
            self,
            cost=factor * self.cost,
            powers={q: factor * weight for q, weight in self.powers.items()},
            barriers=tuple((factor * weight, caps) for weight, caps in self.barriers),
            custom=tuple((factor * weight, term) for weight, term in self.custom),
        )

    def at(self, states: Ints) -> "Terms":
        """Return the coefficients for a batch of state indices, with one row for each index."""
        tables = {n: rows_of(getattr(self, n), states) for n in ("cost", "lower", "upper", "blank")}
        barriers = tuple((weight, rows_of(caps, states)) for weight, caps in self.barriers)
        return replace(self, barriers=barriers, **tables)

    @property
    def rows(self) -> int:
        """The largest number of rows among the costs, the bounds and the barriers' caps."""
        caps = (caps for _, caps in self.barriers)
        return max(map(len, (self.cost, self.lower, self.upper, *caps)))

    def value(self, p: Floats, states: Ints) -> Floats:
        """The regularizer's value h(p) for each row of ``p``, without checking the bounds on p."""
        each = self.cost * p
        for q, weight in self.powers.items():
            each += weight * p * _deformed_log(np.where(p > 0, p, 1.0), q)
        with np.errstate(divide="ignore"):
            for weight, caps in self.barriers:
                each -= weight * np.log(np.where(caps < np.inf, np.maximum(caps - p, 0.0), 1.0))
        return each.sum(axis=1) + self.custom_value(p, states)

    def gradient(self, p: Floats, states: Ints) -> Floats:
        """A subgradient of h for each row of ``p``, up to a constant in each row."""
        slope = self.cost + self.custom_gradient(p, states)
        with np.errstate(divide="ignore", over="ignore"):
            for q, weight in self.powers.items():
                slope += weight * (1 + q * _deformed_log(p, q))
            for weight, caps in self.barriers:
                slope += weight / (caps - p)
        return slope

    def custom_value(self, p: Floats, states: Ints) -> Floats:
        return self._ask("value", p, states, p.shape[:1])

    def custom_gradient(self, p: Floats, states: Ints) -> Floats:
        return self._ask("subgradient", p, states, p.shape)

    def _ask(self, method: str, p: Floats, states: Ints, shape: tuple[int, ...]) -> Floats:
        total = np.zeros(shape)
        for weight, term in self.custom:
            with np.errstate(all="ignore"):  # An infinite slope on the boundary is legitimate.
                answer = np.asarray(getattr(term, method)(p.copy(), states), float)
            if answer.shape != shape:
                raise ValueError(
                    f"{type(term).__name__}.{method} must return shape {shape} for p of shape "
                    f"{p.shape}, got {answer.shape}"
                )
            total += weight * answer
        return total


ENTROPY = Terms(powers={1.0: 1.0})


def _deformed_log(p: Floats, q: float) -> Floats:
    return np.log(p) if q == 1 else np.expm1((q - 1) * np.log(p)) / (q - 1)
