"""Projects the network's output ξ onto the limits of one ``Quantities``, as ONNX operators.

The limits are bounds on each amount, and bounds on weighted sums of amounts. The steps are those of
``gpmd_envs.numerics.projection``. No tensor is larger than ξ, so the memory grows in proportion to
the number of amounts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.onnx_export.graph import OnnxGraph, Output, Value, joined
from gpmd_envs.numerics.arrays import Ints
from gpmd_envs.numerics.projection import EXACT_WEIGHTS, MARGIN
from gpmd_envs.spaces.layout import AmountPart
from gpmd_envs.spaces.limit_tables import ROUNDING, Sum
from gpmd_envs.spaces.quantities import ALL, Quantities

# The name of the dynamic axis of a ``per_row`` space, which has one amount for each row of the
# observation.
ROWS_AXIS = "rows"
# The projection shifts all the amounts in a sum until the sum meets its bound. The shift is found
# by bisection, and this many steps reduce its error to floating-point precision.
_HALVINGS = 60


class SumBlock(NamedTuple):
    """The bounds and weights of k constrained sums, for n observations.

    Each sum adds up m amounts, which are components of a ``Quantities`` action.
    """

    columns: Ints  # (k, m) The indices of the amounts in each sum.
    low: Value  # (n, k, m)
    high: Value
    weights: Value
    at_least: Value  # (n, k, 1)
    at_most: Value


class PartLimits:
    """Adds the inputs for the limits of one ``Quantities`` to ``graph``.

    Args:
        graph: The graph to add the inputs to.
        part: Where the ``Quantities`` is in the action space, and in the flat action vector.
        space: The ``Quantities``.
        sums: The sums of amounts that had a ``Limit`` during training, in all parts of the action.

    Attributes:
        sums: For each constrained sum in this ``Quantities``, the indices of its amounts, counted
            from the first amount of the ``Quantities``.
        any_rows: Whether the graph takes any number of amounts. This holds for a ``per_row`` space,
            which has an amount for each row of the observation, unless a sum covers only some of
            those rows.
        inputs: The name of each input in the graph, keyed by "low", "high", "at_least", "at_most"
            or "weights".
        low: (n, amounts) The lower bound of each amount.
        high: (n, amounts) The upper bound of each amount.
        blocks: The sums, grouped by their number of amounts.

    Raises:
        ValueError: Two of the sums overlap.
    """

    def __init__(
        self, graph: OnnxGraph, part: AmountPart, space: Quantities, sums: Sequence[Sum]
    ) -> None:
        self.graph = graph
        self.part = part
        self.space = space
        start, stop = part.columns.start, part.columns.stop
        own = [each for each in sums if start <= each.columns[0] < stop]
        distinct = dict.fromkeys(each.columns for each in own)
        self.sums = [[column - start for column in columns] for columns in distinct]
        _require_no_overlap(self.sums)
        self._sums_all = self.sums == [list(range(stop - start))]
        self.any_rows = part.per_row and (self._sums_all or not self.sums)
        self._width = ROWS_AXIS if self.any_rows else stop - start
        self.inputs: dict[str, str] = {}
        low = self._input("low", self._width, "The least of each amount.")
        high = self._input("high", self._width, "The most of each amount.")
        if space.integer:
            low, high = _whole_bounds(low, high)
        # If the graph takes any number of amounts (one for each row of the observation), all
        # amounts have the same range, so the first amount's bounds are broadcast.
        ends = slice(1 if self.any_rows else None)
        self.low = low.maximum(space.low[ends].astype(float))
        self.high = high.minimum(space.high[ends].astype(float))
        self.blocks = self._blocks(any(each.weighted for each in own)) if own else []

    def action(self, xi: Value) -> Value:
        """Project the (n, amounts) network output ξ onto the limits, and round integer amounts."""
        alone = xi.clip(self.low, self.high)
        alone = (alone + 0.5).apply("Floor") if self.space.integer else alone
        pieces = []
        for block in self.blocks:
            amounts = _projected(self._by_sum(xi, block.columns), block)
            amounts = _rounded(amounts, block) if self.space.integer else amounts
            pieces.append(amounts.apply("Flatten", axis=1))
        if not pieces or self._sums_all:
            return pieces[0] if pieces else alone
        summed = np.concatenate([block.columns.ravel() for block in self.blocks])
        places = np.arange(len(self.space.low))
        places[summed] = len(places) + np.arange(len(summed))
        return joined([alone, *pieces]).take(places)

    def output(self, amounts: Value) -> Output:
        name = "action" if self.part.key is None else f"action.{self.part.key}"
        return Output(self.graph.unused(name), amounts, float, [self._width])

    def described(self) -> dict[str, Any]:
        """Return this ``Quantities``' entry in the graph's metadata: its sums and input names."""
        return {"sums": [ALL] * len(self.sums) if self.any_rows else self.sums, **self.inputs}

    def _input(self, role: str, width: int | str, meaning: str) -> Value:
        name = role if self.part.key is None else f"{self.part.key}.{role}"
        value = self.graph.input(name, float, [width], meaning)
        self.inputs[role] = value.name
        return value

    def _by_sum(self, values: Value, columns: Ints) -> Value:
        """Rearrange (n, amounts) ``values`` as (n, k, m), for k sums of m amounts each.

        ``columns`` is (k, m), and holds the indices of the amounts in each sum.
        """
        return values.apply("Unsqueeze", np.array([1])) if self._sums_all else values.take(columns)

    def _blocks(self, weighted: bool) -> list[SumBlock]:
        count = len(self.sums)
        at_least = self._input("at_least", count, "The least of each sum in the metadata, or -inf.")
        at_most = self._input("at_most", count, "The most of each such sum, or inf.")
        weights = self.low * 0.0 + 1.0
        if weighted:
            weights = self._input("weights", self._width, "Each amount's weight in its sum, or 1.")
        sizes = np.array(list(map(len, self.sums)))
        blocks = []
        for size in np.unique(sizes):
            numbers = np.flatnonzero(sizes == size)
            columns = np.array([self.sums[number] for number in numbers])
            low, high, own = (self._by_sum(x, columns) for x in (self.low, self.high, weights))
            least, most = at_least.take(numbers[:, None]), at_most.take(numbers[:, None])
            # A sum of integer amounts is an integer only if its weights are integers too. Only then
            # are the sum's bounds rounded to integers.
            if self.space.integer:
                is_whole = (own - own.apply("Floor")).reduced("Max").equals(0.0)
                whole_least, whole_most = _whole_bounds(least, most)
                least, most = is_whole.where(whole_least, least), is_whole.where(whole_most, most)
            # Drop a sum's bound if the amounts' own bounds imply it. The projection aims a small
            # margin inside each bound, against floating-point error, and that margin is at most
            # half the distance between the two bounds. A redundant bound could shrink it to zero.
            least = (least > (own * low).reduced("Sum")).where(least, -np.inf)
            most = (most < (own * high).reduced("Sum")).where(most, np.inf)
            blocks.append(SumBlock(columns, low, high, own, least, most))
        return blocks


def _require_no_overlap(sums: list[list[int]]) -> None:
    owners: dict[int, list[int]] = {}
    for columns in sums:
        for column in columns:
            if owners.setdefault(column, columns) is not columns:
                raise ValueError(
                    "an ONNX graph has the same sums in every state, so it cannot hold both the "
                    f"Limit on {owners[column]} and the Limit on {columns}, which overlap; use the "
                    "saved agent"
                )


def _whole_bounds(least: Value, most: Value) -> tuple[Value, Value]:
    return (least - ROUNDING).apply("Ceil"), (most + ROUNDING).apply("Floor")


def _projected(xi: Value, block: SumBlock) -> Value:
    """Project the (n, k, m) network output ``xi`` onto the bounds in ``block``.

    This does what ``projection.projected`` does, but by bisection.
    """
    _, low, high, weights, at_least, at_most = block
    clipped = xi.clip(low, high)
    total = (weights * clipped).reduced("Sum")
    sizes = (weights * (xi.apply("Abs") + clipped.apply("Abs"))).reduced("Sum")
    sizes = sizes + total.clip(at_least, at_most).apply("Abs")
    margin = (sizes * (2 * MARGIN)).minimum((at_most - at_least) * 0.5)
    target = total.clip(at_least + margin, at_most - margin)
    above = (((xi - low).apply("Abs") + (high - xi).apply("Abs")) / weights).reduced("Max") * 2.0
    below = above * -1.0
    for _ in range(_HALVINGS):
        middle = (below + above) * 0.5
        too_much = (weights * (xi - middle * weights).clip(low, high)).reduced("Sum") > target
        below = too_much.where(middle, below)
        above = too_much.where(above, middle)
    shift = (total > target).where(above, (total < target).where(below, 0.0))
    return (xi - shift * weights).clip(low, high)


def _rounded(amounts: Value, block: SumBlock) -> Value:
    """Round the (n, k, m) amounts as ``projection.rounded`` does, largest remainders first.

    If ``projection.rounded`` would find no rounding that satisfies both bounds of a sum, the graph
    satisfies ``at_most`` and violates ``at_least``.
    """
    graph = amounts.graph
    weights = block.weights
    floors = amounts.apply("Floor")
    remainders = amounts - floors
    scaled = weights * EXACT_WEIGHTS
    terms = scaled.equals(scaled.apply("Floor")).where(0.0, weights * (floors.apply("Abs") + 1.0))
    margin = terms.reduced("Sum") * MARGIN
    order = graph.ranked(remainders, largest=True)
    ahead = weights.apply("GatherElements", order, axis=2).apply("CumSum", np.array(2), exclusive=1)
    ahead = ahead.apply("GatherElements", graph.ranked(order, largest=False), axis=2)
    total = (weights * floors).reduced("Sum") + ahead
    fits = (total + weights + margin).apply("LessOrEqual", block.at_most)
    needed = total - margin < block.at_least
    wanted = (ahead + weights * 0.5).apply("LessOrEqual", (weights * remainders).reduced("Sum"))
    return floors + (fits & (needed | wanted) & (remainders > 0.0)).cast()
