"""A network's forward pass, as ``QNetwork.outputs`` makes it in double precision."""

import io
import warnings
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
import onnx

from gpmd_agent.onnx_export.graph import OPSET, Value
from gpmd_agent.qfunctions.inference import LAYER_NORM_EPSILON, PlainNetwork
from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_agent.qfunctions.perceptron import Perceptron
from gpmd_envs.numerics.arrays import Singles

if TYPE_CHECKING:
    from gpmd_agent.qfunctions.module import DuelingModule


def outputs(network: QNetwork, weights: Weights, inputs: Value, nothing: Value) -> Value:
    """(n, heads, A). ``nothing`` is (n, 1) zeros."""
    scales = network.normalization
    shape = network.heads, network.actions
    if not len(weights):
        return (nothing + np.zeros(np.prod(shape))).reshape(*shape)
    x = (inputs - np.asarray(scales.mean, float)) / np.asarray(scales.std, float)
    x = x.clip(-scales.furthest, scales.furthest).cast(np.float32)
    backend = network.backend
    if isinstance(backend, PlainNetwork):
        x = _plain(backend, weights, x.cast())
    else:
        x = x.graph.include(_traced(backend, weights, network.problem.width), x).cast()
    return x.reshape(*shape) * scales.units[:, None] + np.reshape(scales.offset, (-1, 1)).astype(
        float
    )


def perceptron(model: Perceptron, inputs: Value) -> Value:
    """(n, outputs)"""
    z = (inputs - model.mean) / model.std
    return (
        _plain(model.network, model.weights, z) + z @ model.linear.astype(float)
    ) * model.unit + model.offset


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


def _traced(module: "DuelingModule", weights: Weights, width: int) -> Any:
    """A module with the user's own features, through torch's exporter."""
    import torch

    module = deepcopy(module).eval()  # The exporter sets the mode of all that it is given.
    module.load(weights)
    names = {"input_names": ["x"], "output_names": ["q"], "dynamic_axes": {"x": {0: "n"}}}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            example = (torch.zeros(2, width),)
            file = io.BytesIO()
            torch.onnx.export(module, example, file, opset_version=OPSET, dynamo=False, **names)
    except Exception as error:  # Whatever the user's module makes the tracer raise.
        raise ValueError(f"torch cannot write the features module as ONNX: {error}") from None
    return onnx.load_from_string(file.getvalue())
