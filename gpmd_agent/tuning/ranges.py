"""The ranges of a rule's parameters, as one box in which a search can move."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from gpmd_envs.numerics.arrays import Array, Floats

# One setting of the parameters of the user's decision rule: the values of all parameters, flattened
# into one tuple.
Candidate = tuple[float, ...]
# Floats hold whole numbers exactly up to this size.
_LARGEST_WHOLE = 2**53


class Ranges:
    """The ranges of the user's ``parameters``, checked and flattened into one vector of entries.

    An entry is a scalar parameter, or one element of an array parameter. The ranges are rescaled to
    the unit cube for the search. The cube has one axis for each entry whose two bounds differ.

    Raises:
        TypeError: ``parameters`` is not a mapping from names.
        ValueError: A range is not a pair of finite bounds in order.
    """

    def __init__(self, parameters: object) -> None:
        if not (isinstance(parameters, Mapping) and all(isinstance(x, str) for x in parameters)):
            raise TypeError(
                'parameters must map each name to its range, as in {"level": (0, 40)}; got '
                f"{parameters!r:.80}"
            )
        if not parameters:
            raise ValueError("parameters is empty; to score a rule that has none, call evaluate")
        self._bounds = {name: _checked(name, given) for name, given in parameters.items()}
        lows, highs = zip(*self._bounds.values(), strict=True)
        self._low, self._high = (
            np.concatenate([*map(np.ravel, x)], dtype=float) for x in (lows, highs)
        )
        self._whole = np.concatenate([np.full(x.size, x.dtype.kind == "i") for x in lows])
        self._free = self._low < self._high
        self._widths = (self._high - self._low)[self._free]

    @property
    def dimensions(self) -> int:
        return len(self._widths)

    @property
    def spacings(self) -> Floats:
        """The distance between neighbouring values on each axis, or 0 if it is continuous."""
        return self._whole[self._free] / self._widths

    @property
    def size(self) -> float:
        """The number of possible parameter settings. It is infinite if a range is continuous."""
        return math.prod((self._widths + 1).tolist()) if self.spacings.all() else math.inf

    @property
    def centre(self) -> Candidate:
        return self.candidate_at(np.full(self.dimensions, 0.5))

    def all_candidates(self) -> list[Candidate]:
        """Every candidate. The ``size`` must be finite."""
        pairs = zip(self._low, self._high, strict=True)
        return list(product(*((low + np.arange(high - low + 1)).tolist() for low, high in pairs)))

    def candidate_at(self, point: Floats) -> Candidate:
        """The candidate that is nearest to a point, which may lie outside the unit cube."""
        values = self._low.copy()
        values[self._free] += point * self._widths
        return self.nearest(values)

    def nearest(self, values: Floats) -> Candidate:
        """Clip the flattened parameter ``values`` to their ranges, and round the integer ones."""
        rounded = np.where(self._whole, values.round(), values)
        return tuple(rounded.clip(self._low, self._high).tolist())

    def parameters_of(self, candidate: Candidate) -> dict[str, Any]:
        """The rule's keyword arguments: a Python number or a read-only array for each name."""
        parameters = {}
        first = 0
        for name, (low, _) in self._bounds.items():
            values = np.array(candidate[first : first + low.size], low.dtype).reshape(low.shape)
            values.flags.writeable = False
            parameters[name] = values if low.ndim else values.item()
            first += low.size
        return parameters


def _checked(name: str, given: Any) -> tuple[Array, Array]:
    """Return a range's bounds with one shape, as int64 if both are integers, and else as floats."""
    try:
        low, high = np.broadcast_arrays(*map(np.asarray, given))
        is_valid = not isinstance(given, Mapping) and {low.dtype.kind, high.dtype.kind} <= {*"biuf"}
    except (TypeError, ValueError):
        is_valid = False
    if not (is_valid and low.size):
        raise ValueError(
            f"the range of {name!r} must be (low, high), with two numbers or two arrays of one "
            f"shape; got {given!r:.80}"
        )
    is_whole = "f" not in (low.dtype.kind, high.dtype.kind)
    if not (np.abs([low, high], dtype=float) < (_LARGEST_WHOLE if is_whole else math.inf)).all():
        raise ValueError(
            f"the range of {name!r} must be finite, got {given!r:.80}; give bounds that are wide "
            "enough to hold the best value"
        )
    if (low > high).any():
        raise ValueError(f"the range of {name!r} has a low above its high: {given!r:.80}")
    dtype = np.int64 if is_whole else np.float64
    return low.astype(dtype), high.astype(dtype)
