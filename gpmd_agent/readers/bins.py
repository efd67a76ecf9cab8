"""Groups the numbers of a column into bins."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gpmd_envs.checks import require_count
from gpmd_envs.numerics.arrays import Floats


def made_finite(values: Floats) -> Floats:
    """The ``values``, with each infinity replaced by a number just beyond the finite ones."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    step = np.ptp(finite) or 1.0
    return values.clip(finite.min() - step, finite.max() + step)


def edges_for(values: Floats, wanted: int | Sequence[float]) -> list[float]:
    """Return the inner edges of the bins.

    ``wanted`` is either the edges themselves, or the largest number of bins. In the second case,
    the edges are quantiles of ``values``, so that the bins are about equally full.
    """
    if not isinstance(wanted, int):
        return [float(edge) for edge in wanted]
    values = made_finite(values)
    distinct = np.unique(values)
    if len(distinct) <= wanted:
        cuts = distinct[1:]
    else:
        cuts = np.quantile(values, np.arange(1, wanted) / wanted, method="higher")
        cuts = np.unique(np.maximum(cuts, distinct[1]))
    if not len(cuts):
        return []
    # Round the edges down to a few digits, so that they are easy to read. A bin includes its lower
    # edge, so rounding down leaves a value that was exactly on an edge in the same bin.
    digits = 2 - math.floor(math.log10(np.diff(cuts, prepend=distinct[0]).min()))
    rounded = [round(cut, digits) for cut in cuts.tolist()]
    return [
        x if x <= cut else round(x - 10.0**-digits, digits)
        for x, cut in zip(rounded, cuts, strict=True)
    ]


def bin_names(edges: Sequence[float]) -> list[str]:
    """Return a name for each bin, such as "1 to <5". A bin includes its lower edge."""
    ends = [f"{edge:.15g}" for edge in edges]
    if not ends:
        return ["any"]
    return [f"<{ends[0]}", *(f"{low} to <{high}" for low, high in pairwise(ends)), f">={ends[-1]}"]


def checked_bins(name: str, wanted: Any) -> int | list[float]:
    if np.ndim(wanted) == 0:
        return require_count(f"the number of bins of {name!r}", wanted)
    edges = np.asarray(wanted, float)
    if edges.ndim != 1 or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise ValueError(
            f"the edges of the bins of {name!r} must be finite and increasing, got {wanted}"
        )
    return edges.tolist()
