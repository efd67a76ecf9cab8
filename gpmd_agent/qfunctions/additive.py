"""A linear model plus regression trees, held as plain arrays.

A weighted sum of such models is a model of the same form. So an average over folds and over
learners needs no further structure, and prediction needs no other library.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State
from gpmd_envs.numerics.compiled import kernel

# No tree has more tests than this between its root and a leaf.
DEPTH = 4


class Forest(NamedTuple):
    """The nodes of all trees, laid end to end. A leaf is its own child."""

    features: Ints  # (nodes,) The input that each node tests.
    thresholds: Floats  # (nodes,)
    # (nodes, 2) The child for an input up to the threshold, and the child for an input above it.
    children: Ints
    values: Floats  # (nodes,) The value that each leaf adds to its tree's output.
    roots: Ints  # (trees,)
    outputs: Ints  # (trees,) The output that each tree adds to.

    @classmethod
    def joined(cls, forests: Sequence["Forest"]) -> "Forest":
        shifted = []
        first = 0
        for forest in forests:
            children = forest.children + first
            shifted.append(forest._replace(children=children, roots=forest.roots + first))
            first += len(forest.values)
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))


@dataclass(frozen=True)
class Additive:
    """The function bias + inputs @ matrix + the sum of the trees' leaves.

    The matrix and the forest may each be absent.
    """

    bias: Floats  # (outputs,)
    matrix: Floats | None = None  # (inputs, outputs)
    forest: Forest | None = None

    def __call__(self, inputs: Array) -> Floats:
        outputs = np.tile(self.bias, (len(inputs), 1))
        if self.matrix is not None:
            outputs += inputs @ self.matrix
        if self.forest is not None:
            _add_leaves(outputs, np.ascontiguousarray(inputs, np.float32), *self.forest)
        return outputs

    @property
    def is_constant(self) -> bool:
        return self.matrix is None and self.forest is None

    def used_inputs(self, width: int) -> Bools:
        """Which of the ``width`` inputs have a coefficient, or are tested by a tree."""
        used = np.zeros(width, bool)
        if self.matrix is not None:
            used |= self.matrix.any(axis=1)
        if self.forest is not None:
            splits = self.forest.children[:, 0] != np.arange(len(self.forest.values))
            used[self.forest.features[splits]] = True
        return used

    def keeping(self, inputs: Bools) -> "Additive":
        """Return the model on only the marked ``inputs``, which must include all used inputs."""
        matrix = self.matrix[inputs] if self.matrix is not None and inputs.any() else None
        places = np.maximum(np.cumsum(inputs) - 1, 0)
        forest = self.forest and self.forest._replace(features=places[self.forest.features])
        return Additive(self.bias, matrix, forest)

    @classmethod
    def weighted_sum(cls, parts: Sequence[tuple[float, "Additive"]]) -> "Additive":
        matrices = [share * part.matrix for share, part in parts if part.matrix is not None]
        forests = [
            part.forest._replace(values=share * part.forest.values)
            for share, part in parts
            if part.forest is not None
        ]
        return cls(
            np.sum([share * part.bias for share, part in parts], axis=0),
            np.sum(matrices, axis=0) if matrices else None,
            Forest.joined(forests) if forests else None,
        )

    def state(self) -> State:
        return vars(self) | {"forest": self.forest and self.forest._asdict()}

    @classmethod
    def restored(cls, state: State) -> "Additive":
        return cls(state["bias"], state["matrix"], state["forest"] and Forest(**state["forest"]))


@kernel
def _add_leaves(
    sums: Floats,
    inputs: Array,
    features: Ints,
    thresholds: Floats,
    children: Ints,
    values: Floats,
    roots: Ints,
    outputs: Ints,
) -> None:
    for i in range(len(inputs)):
        for tree in range(len(roots)):
            node = roots[tree]
            for _ in range(DEPTH):
                node = children[node, int(inputs[i, features[node]] > thresholds[node])]
            sums[i, outputs[tree]] += values[node]
