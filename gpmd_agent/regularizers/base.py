"""The base classes, and sums of regularizers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import reduce
from numbers import Real
from operator import add
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.regularizers.tables import Axes, ByObservation
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.numerics.arrays import Floats, Ints


class Regularizer(ABC):
    """A convex function h_s(p) of the action probabilities in each state.

    To define your own regularizer, subclass this class and write ``value`` and ``subgradient``.
    Both methods get a batch of n states. The function must be finite wherever the hard rules allow;
    add ``Bounds`` to narrow that region.

    Regularizers can be added to each other, and multiplied by a number that is not negative.
    """

    __array_ufunc__ = None  # Makes NumPy leave `np.float64(2) * regularizer` to __rmul__.

    @abstractmethod
    def value(self, p: Floats, states: Ints) -> Floats:
        """Compute the penalty for a batch of states.

        Args:
            p: (n, A) The action probabilities in each state.
            states: (n,) The index of the state that each row of ``p`` belongs to. If the policy is
                a network and the observation space is too large to enumerate, states have no
                indices, and this argument holds the n observations instead.

        Returns:
            (n,) The penalty h_s(p) for each row of ``p``.
        """

    @abstractmethod
    def subgradient(self, p: Floats, states: Ints) -> Floats:
        """Compute a subgradient of the penalty for a batch of states.

        Args:
            p: (n, A) The action probabilities in each state.
            states: The state of each row of ``p``, in the same form as for ``value``.

        Returns:
            (n, A) A subgradient of h_s at each row of ``p``.
        """

    @property
    def has_penalty(self) -> bool:
        """False for hard rules, which only say what is allowed and need no ``tau``."""
        return True

    @property
    def parts(self) -> "tuple[tuple[float, Regularizer], ...]":
        """The regularizer as a weighted sum: a tuple of (weight, regularizer) pairs."""
        return ((1.0, self),)

    def _terms(self, axes: Axes) -> Terms:
        """Return the regularizer as ``Terms``, for the states and actions in ``axes``."""
        return Terms(custom=((1.0, self),))

    def __add__(self, other: "Regularizer") -> "Regularizer":
        return Sum(self.parts + other.parts) if isinstance(other, Regularizer) else NotImplemented

    def __radd__(self, other: int) -> "Regularizer":
        return self if other == 0 else NotImplemented  # The zero that sum() starts from.

    def __mul__(self, factor: float) -> "Regularizer":
        if not isinstance(factor, Real):
            return NotImplemented
        if not 0 <= factor < math.inf:
            raise ValueError(
                f"a regularizer's factor must be finite and not negative, got {factor}"
            )
        return Sum(tuple((float(factor) * weight, part) for weight, part in self.parts))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class BuiltIn(Regularizer):
    """The base class of the library's own regularizers, which are frozen dataclasses.

    A subclass defines only ``_terms``, which gives its coefficients in the normal form of
    ``Terms``. The compiled solver of the policy update works directly with those coefficients.
    """

    # The built-in classes that a saved agent may name, by their class names.
    by_name: ClassVar[dict[str, type["BuiltIn"]]] = {}

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith(f"{__package__}."):
            cls.by_name[cls.__name__] = cls
        elif not (cls.value is BuiltIn.value and cls.subgradient is BuiltIn.subgradient):
            raise TypeError(
                "the policy update never calls a built-in regularizer's value or subgradient, so "
                f"overriding them has no effect; derive {cls.__name__} from Regularizer instead"
            )

    @abstractmethod
    def _terms(self, axes: Axes) -> Terms: ...

    def value(self, p: ArrayLike, states: Ints | None = None) -> Floats:
        """Compute the penalty for a batch of states.

        Args:
            p: (n, A) The action probabilities in each state, or (A,) for a single state.
            states: (n,) The state number of each row of ``p``. By default ``p`` is a whole policy,
                so that row s belongs to state s.

        Returns:
            The penalty h_s(p) for each row of ``p``, which is infinite if the row breaks a hard
                rule.
        """
        terms, rows, numbers = self._bound(p, states)
        allowed = np.all((terms.lower - 1e-12 <= rows) & (rows <= terms.upper + 1e-12), axis=1)
        return np.where(allowed, terms.value(rows, numbers), np.inf).reshape(np.shape(p)[:-1])

    def subgradient(self, p: ArrayLike, states: Ints | None = None) -> Floats:
        terms, rows, numbers = self._bound(p, states)
        return terms.gradient(rows, numbers).reshape(np.shape(p))

    @property
    def arguments(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}  # type: ignore[arg-type]

    @property
    def functions(self) -> list[ByObservation]:
        """The arguments, such as costs or bounds, that are functions of the observation."""
        return [value for value in self.arguments.values() if isinstance(value, ByObservation)]

    def __repr__(self) -> str:
        shown = (
            f"{k}={v:g}" if np.shape(v) == () and not isinstance(v, dict | ByObservation) else k
            for k, v in self.arguments.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _bound(self, p: ArrayLike, states: Ints | None) -> tuple[Terms, Floats, Ints]:
        rows = np.atleast_2d(np.asarray(p, float))
        numbers = np.arange(len(rows)) if states is None else np.asarray(states)
        size = int(numbers.max()) + 1
        # No environment is known here, so the number of states is inferred from the sizes of the
        # regularizer's own arrays and mappings.
        for _, part in self.parts:
            for table in part.arguments.values() if isinstance(part, BuiltIn) else ():
                if isinstance(table, dict) and all(isinstance(key, tuple) for key in table):
                    size = max(size, *(state + 1 for state, _ in table), 1)
                elif np.ndim(table) == 2:
                    size = max(size, len(table))
        return self._terms(Axes(range(size), range(rows.shape[1]))).at(numbers), rows, numbers

    def _keep(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False, repr=False)
class Sum(BuiltIn):
    """A weighted sum of regularizers, which is the result of ``a + b`` and of ``0.1 * a``."""

    addends: tuple[tuple[float, Regularizer], ...]

    @property
    def parts(self) -> tuple[tuple[float, Regularizer], ...]:
        return self.addends

    @property
    def has_penalty(self) -> bool:
        return any(weight > 0 and part.has_penalty for weight, part in self.addends)

    def _terms(self, axes: Axes) -> Terms:
        return reduce(
            add, (terms_of(part, axes).scaled(weight) for weight, part in self.addends), Terms()
        )

    def __repr__(self) -> str:
        return " + ".join(f"{w:g} * {part!r}" if w != 1 else repr(part) for w, part in self.addends)


def terms_of(regularizer: Regularizer, axes: Axes) -> Terms:
    """Return the regularizer as ``Terms``, for the states and actions in ``axes``."""
    return regularizer._terms(axes)


def functions_in(regularizer: Regularizer | None) -> list[ByObservation]:
    """Return every argument of the regularizer's terms that is a function of the observation."""
    parts = regularizer.parts if regularizer else ()
    return [each for _, part in parts if isinstance(part, BuiltIn) for each in part.functions]
