"""The forward pass of an ``Additive`` model, as ONNX operators."""

import numpy as np

from gpmd_agent.onnx_export.graph import Value
from gpmd_agent.qfunctions.additive import DEPTH, Additive, Forest


def outputs(model: Additive, inputs: Value, nothing: Value) -> Value:
    """Return the model's (n, outputs) predictions.

    ``nothing`` is an (n, 1) array of zeros, which broadcasts constants to the batch size.
    """
    sums = nothing + model.bias
    if model.matrix is not None:
        sums = sums + inputs @ model.matrix
    if model.forest is not None:
        owners = np.eye(len(model.bias))[model.forest.outputs]
        sums = sums + _leaves(model.forest, inputs, nothing) @ owners
    return sums


def _leaves(forest: Forest, inputs: Value, nothing: Value) -> Value:
    """Return the (n, trees) value of the leaf that each of the n inputs reaches in each tree.

    All trees are descended together, one level at a time.
    """

    def at(array: np.ndarray, places: Value) -> Value:
        return inputs.graph.apply("Gather", array, places)

    cells = inputs.apply("Reshape", np.array([-1]))
    rows = (nothing + 1.0).apply("CumSum", np.array(0), exclusive=1).cast(np.int64)
    first_cells = rows * inputs.apply("Shape", start=1)
    nodes = nothing.cast(np.int64) + forest.roots
    for _ in range(DEPTH):
        tested = cells.apply("Gather", first_cells + at(forest.features, nodes))
        above = (tested > at(forest.thresholds, nodes)).cast(np.int64)
        nodes = at(forest.children.ravel(), nodes + nodes + above)
    return at(forest.values, nodes)
