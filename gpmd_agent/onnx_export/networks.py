"""A network's forward pass in ONNX, which matches ``QNetwork.outputs`` in double precision."""

import io
import warnings
from copy import deepcopy
from typing import TYPE_CHECKING

import numpy as np
import onnx

from gpmd_agent.onnx_export.graph import OPSET, Value, joined
from gpmd_agent.qfunctions.inference import LAYER_NORM_EPSILON, PlainNetwork
from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_agent.qfunctions.sets import EMBEDDING, POOLING, RowOutputs, SetNetwork
from gpmd_agent.qfunctions.trend import TrendNetwork
from gpmd_envs.numerics.arrays import Singles

if TYPE_CHECKING:
    from gpmd_agent.qfunctions.module import DuelingModule


def outputs(network: QNetwork, weights: Weights, inputs: Value, nothing: Value) -> Value:
    """Return the network's (n, heads, A) outputs.

    A Q-network has one head for the reward, followed by one head for each budget's cost.
    ``nothing`` is an (n, 1) array of zeros, which broadcasts constants to the batch size.
    """
    scales = network.normalization
    shape = network.heads, network.actions
    if not len(weights):
        return (nothing + np.zeros(np.prod(shape))).reshape(*shape)
    x = (inputs - np.asarray(scales.mean, float)) / np.asarray(scales.std, float)
    x = x.clip(-scales.furthest, scales.furthest).cast(np.float32)
    backend = network.backend
    if isinstance(backend, PlainNetwork):
        x = _plain(backend, weights, x.cast())
    elif isinstance(backend, SetNetwork):
        x = _of_set(backend, weights, x.cast(), network.heads)
    else:
        x = x.graph.include(_traced(backend, weights, network.problem.width), x).cast()
    return x.reshape(*shape) * scales.units[:, None] + np.reshape(scales.offset, (-1, 1)).astype(
        float
    )


def with_trend(network: TrendNetwork, weights: Weights, x: Value) -> Value:
    """Return the sum of a network's layers and its linear skip connection, in normalized units.

    The inputs and the outputs are along the last axis of ``x``.
    """
    own, linear = network.parts(weights)
    return _plain(network.layers, own, x) + x @ linear.astype(float)


def of_rows(
    network: RowOutputs, weights: Weights, rows: Value, context: list[Value]
) -> tuple[Value, Value]:
    """Apply a permutation-equivariant network to observations that are tables of rows.

    The result is the (n, g) outputs for the whole observation, and the (n, rows, k) outputs for its
    rows. Both are in normalized units.

    Args:
        network: The architecture.
        weights: Its weights.
        rows: (n, rows, features) The standardized rows.
        context: A list with the (n, width) standardized inputs that belong to no row, or an empty
            list if there are no such inputs.
    """
    embed, for_rows, for_state = zip(network.networks, network.parts(weights), strict=True)
    zeros = rows.take([0], axis=2) * 0.0

    def beside(each: Value, shared: Value) -> Value:
        return each.apply("Concat", shared.apply("Unsqueeze", np.array([1])) + zeros, axis=2)

    def mean(each: Value) -> Value:
        return each.apply("ReduceMean", np.array([1]), keepdims=0)

    shared = joined([*context, mean(rows)])
    own = beside(rows, shared)
    pooled = mean(_plain(*embed, own))
    return with_trend(*for_state, joined([shared, pooled])), with_trend(
        *for_rows, beside(own, pooled)
    )


def _of_set(network: SetNetwork, weights: Weights, x: Value, heads: int) -> Value:
    """Return the (n, heads, rows) Q-values of a ``SetNetwork``, for the reward and each cost.

    Each row of the observation describes one candidate action. Every row goes through the network,
    and the padding rows, which hold no candidate, are then masked out.
    """
    embed, score, value = zip(network.networks, network.parts(weights), strict=True)
    count = len(network.rows)

    def by_row(part: tuple[PlainNetwork, Weights], rows: Value, inputs: int, outputs: int) -> Value:
        flat = _plain(*part, rows.apply("Reshape", np.array([-1, inputs])))
        return flat.apply("Reshape", np.array([-1, count, outputs]))

    places = np.hstack([network.rows, np.tile(network.context, (count, 1))])
    own = x.take(places)
    present = x.take(np.arange(-count, 0)).reshape(count, 1)
    pooled = (by_row(embed, own, places.shape[1], EMBEDDING) * present).reduced("Sum", 1) * POOLING
    each = own.apply("Concat", pooled + np.zeros((count, 1)), axis=2)
    scores = by_row(score, each, places.shape[1] + EMBEDDING, heads)
    mean = (scores * present).reduced("Sum", 1) / present.reduced("Sum", 1)
    state = pooled.reshape(EMBEDDING)
    state = joined([x.take(network.context), state]) if len(network.context) else state
    q = (scores - mean) * present + _plain(*value, state).reshape(1, heads)
    return q.apply("Transpose", perm=[0, 2, 1])


def _plain(network: PlainNetwork, weights: Weights, x: Value) -> Value:
    def double(array: Singles) -> Value:
        return x.graph.constant(np.ascontiguousarray(array)).cast()

    parts = iter(network.parts(weights))
    for layer in network.convolutions:
        filters = next(parts)
        bias = next(parts)
        x = x.take(layer.patches) @ double(filters.reshape(len(filters), -1).T) + double(bias)
        x = x.maximum(0.0).reshape(layer.width)
    *layers, matrix, bias = parts
    for i in range(0, len(layers), 4):
        x = x @ double(layers[i].T) + double(layers[i + 1])
        x = x - x.reduced("Mean")
        x = x / ((x * x).reduced("Mean") + float(np.float32(LAYER_NORM_EPSILON))).apply("Sqrt")
        x = (x * double(layers[i + 2]) + double(layers[i + 3])).maximum(0.0)
    return (x @ double(matrix.T) + double(bias)) @ double(network.dueling)


def _traced(module: "DuelingModule", weights: Weights, width: int) -> onnx.ModelProto:
    """Export a network that has the user's own feature extractor, with torch's ONNX exporter."""
    import torch

    # The exporter changes the training mode of the module that it is given, so it gets a copy.
    module = deepcopy(module).eval()
    module.load(weights)
    names = {"input_names": ["x"], "output_names": ["q"], "dynamic_axes": {"x": {0: "n"}}}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            example = (torch.zeros(2, width),)
            file = io.BytesIO()
            torch.onnx.export(module, example, file, opset_version=OPSET, dynamo=False, **names)
    except Exception as error:  # Tracing the user's module can raise any kind of error.
        raise ValueError(f"torch cannot write the features module as ONNX: {error}") from None
    return onnx.load_from_string(file.getvalue())
