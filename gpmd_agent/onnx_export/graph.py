"""Builds an ONNX graph from Python expressions.

A Python number becomes a constant in double precision, while a NumPy array keeps its dtype.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper, numpy_helper

# The ONNX opset version that a graph uses by default.
OPSET = 19
# The opset version of a graph that reads text, which needs the newer string operators.
_TEXT_OPSET = 20
MASK_INPUT = "mask"


class OnnxGraph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.inputs: list[onnx.ValueInfoProto] = []

    def input(
        self, name: str, dtype: DTypeLike, shape: Sequence[int | str], meaning: str
    ) -> "Value":
        """Add an input of shape (n, *shape). If its name is taken, underscores are appended."""
        while name in ("", "probabilities", MASK_INPUT, *(each.name for each in self.inputs)):
            name += "_"
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        self.inputs.append(helper.make_tensor_value_info(name, kind, ["n", *shape], meaning))
        return Value(self, name)

    def mask(self, actions: int, required: bool = False) -> "Value":
        """Add the action mask, which must be the last input, and return its value.

        Unless the mask is ``required``, a caller may leave it out, which allows every action.
        """
        flags = helper.make_tensor_type_proto(onnx.TensorProto.BOOL, ["n", actions])
        if required:
            meaning = "True for each allowed action."
            self.inputs.append(helper.make_value_info(MASK_INPUT, flags, meaning))
            return Value(self, MASK_INPUT)
        optional = helper.make_optional_type_proto(flags)
        meaning = "Optional. True for each allowed action."
        self.inputs.append(helper.make_value_info(MASK_INPUT, optional, meaning))
        everything = numpy_helper.from_array(np.ones((1, actions), bool))
        nodes = {
            "then_branch": helper.make_node("OptionalGetElement", [MASK_INPUT], ["gpmd/given"]),
            "else_branch": helper.make_node("Constant", [], ["gpmd/all"], value=everything),
        }
        branches = {}
        for name, node in nodes.items():
            output = helper.make_tensor_value_info(
                node.output[0], onnx.TensorProto.BOOL, [None, actions]
            )
            branches[name] = helper.make_graph([node], name, [], [output])
        return Value(self, MASK_INPUT).apply("OptionalHasElement").apply("If", **branches)

    def zeros(self) -> "Value":
        """Return (n, 1) zeros, where n is the batch size of the first input."""
        first = Value(self, self.inputs[0].name)
        size = first.apply("Shape", end=1).apply("Concat", np.array([1]), axis=0)
        return size.apply("ConstantOfShape", value=numpy_helper.from_array(np.zeros(1)))

    def constant(self, value: object) -> "Value":
        if isinstance(value, Value):
            return value
        array = np.asarray(value, float) if isinstance(value, int | float) else np.asarray(value)
        array = array.astype(object) if array.dtype.kind == "U" else array
        self.constants.append(numpy_helper.from_array(array, f"gpmd/constant{len(self.constants)}"))
        return Value(self, self.constants[-1].name)

    def apply(self, operator: str, *arguments: object, **attributes: object) -> "Value":
        names = [self.constant(x).name for x in arguments]
        output = f"gpmd/node{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return Value(self, output)

    def pieces(self, texts: "Value", mark: str) -> "Value":
        """Split each text at ``mark``, and return the pieces along a new last axis."""
        outputs = [f"gpmd/node{len(self.nodes)}", f"gpmd/counts{len(self.nodes)}"]
        self.nodes.append(helper.make_node("StringSplit", [texts.name], outputs, delimiter=mark))
        return Value(self, outputs[0])

    def ranked(self, values: "Value", largest: bool) -> "Value":
        """Return the indices that sort the last axis. Of equal values, the earlier comes first."""
        outputs = [f"gpmd/sorted{len(self.nodes)}", f"gpmd/order{len(self.nodes)}"]
        names = [values.name, values.apply("Shape", start=-1).name]
        self.nodes.append(helper.make_node("TopK", names, outputs, largest=int(largest)))
        return Value(self, outputs[1])

    def unused(self, name: str) -> str:
        """Return ``name``, with underscores appended if an input has that name."""
        while name in (each.name for each in self.inputs):
            name += "_"
        return name

    def include(self, model: onnx.ModelProto, argument: "Value") -> "Value":
        """Inline another ONNX model with one input and one output, and apply it to ``argument``."""
        inner = onnx.compose.add_prefix(model, "features/").graph
        self.nodes += [helper.make_node("Identity", [argument.name], [inner.input[0].name])]
        self.nodes += inner.node
        self.constants += inner.initializer
        return Value(self, inner.output[0].name)

    def model(
        self,
        result: "Value",
        width: int,
        metadata: Mapping[str, object],
        name: str = "probabilities",
    ) -> onnx.ModelProto:
        """Return the finished ONNX model, whose output ``name`` is the (n, width) ``result``."""
        return self.model_of([Output(name, result, float, [width])], metadata)

    def model_of(
        self, outputs: Sequence["Output"], metadata: Mapping[str, object]
    ) -> onnx.ModelProto:
        """Return the finished ONNX model, which has these ``outputs``.

        The ``metadata`` are stored as JSON, together with a description of each input.
        """
        nodes = list(self.nodes)
        declared = []
        for name, result, dtype, shape in outputs:
            nodes.append(helper.make_node("Identity", [result.name], [name]))
            kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
            declared.append(helper.make_tensor_value_info(name, kind, ["n", *shape]))
        graph = helper.make_graph(nodes, "policy", self.inputs, declared, self.constants)
        reads_text = any(node.op_type == "RegexFullMatch" for node in nodes)
        opsets = [helper.make_opsetid("", _TEXT_OPSET if reads_text else OPSET)]
        version = helper.find_min_ir_version_for(opsets)
        model = helper.make_model(
            graph, opset_imports=opsets, ir_version=version, producer_name="gpmd-agent"
        )
        described = {**metadata, "inputs": {each.name: each.doc_string for each in self.inputs}}
        helper.set_model_props(model, {k: json.dumps(x, default=str) for k, x in described.items()})
        return model


def _operator(name: str, swapped: bool = False) -> Any:
    return lambda one, other: one.graph.apply(name, *((other, one) if swapped else (one, other)))


@dataclass(frozen=True, eq=False)
class Value:
    graph: OnnxGraph
    name: str

    __array_ufunc__ = None  # Makes NumPy defer `array * value` to this class's operators.
    __add__ = __radd__ = _operator("Add")
    __mul__ = __rmul__ = _operator("Mul")
    __sub__ = _operator("Sub")
    __rsub__ = _operator("Sub", True)
    __truediv__ = _operator("Div")
    __matmul__ = _operator("MatMul")
    __lt__, __gt__, __and__, __or__ = map(_operator, ("Less", "Greater", "And", "Or"))
    equals, maximum, minimum = map(_operator, ("Equal", "Max", "Min"))

    def apply(self, operator: str, *arguments: object, **attributes: object) -> "Value":
        return self.graph.apply(operator, self, *arguments, **attributes)

    def cast(self, dtype: DTypeLike = float) -> "Value":
        return self.apply("Cast", to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def where(self, yes: object, no: object) -> "Value":
        return self.apply("Where", yes, no)

    def clip(self, low: object, high: object) -> "Value":
        return self.maximum(low).minimum(high)

    def reshape(self, *shape: int) -> "Value":
        """Reshape to (n, *shape), keeping the batch axis."""
        return self.apply("Reshape", np.array([0, *shape]))

    def take(self, places: object, axis: int = 1) -> "Value":
        return self.apply("Gather", np.asarray(places, np.int64), axis=axis)

    def reduced(self, how: str, axis: int = -1) -> "Value":
        """Reduce along ``axis``, which is kept with size 1. ``how`` is Sum, Mean, Max or Min."""
        return self.apply(f"Reduce{how}", np.array([axis]))

    def rounded_to_single(self) -> "Value":
        return self.cast(np.float32).cast()


class Output(NamedTuple):
    name: str
    value: Value
    dtype: DTypeLike
    shape: Sequence[int | str]  # The axes after the batch axis. A string names a dynamic size.


def joined(values: Sequence[Value]) -> Value:
    return values[0].graph.apply("Concat", *values, axis=1)
