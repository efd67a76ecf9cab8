"""Chooses the discrete parts of an action that also has ``Quantities``, as ONNX operators.

The discrete parts, such as a ``Discrete`` or a ``MultiBinary``, are called listed parts. The
network's output ξ has a score for each of their values, and the allowed value with the highest
score is chosen.
"""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.onnx_export.graph import MASK_INPUT, OnnxGraph, Output, Value
from gpmd_envs.spaces.actions.amounts_in_parts import AmountsWithChoices
from gpmd_envs.spaces.layout import named_parts

Path = tuple[Any, ...]


class MaskedChoices:
    """Adds the action mask for the action's discrete parts to ``graph``, as its last input.

    The mask is the concatenation of all the discrete parts' flags. Unless the mask is ``required``,
    a caller of the graph may leave it out.

    Attributes:
        columns: The positions of the discrete parts' one-hot entries in the flat action vector, in
            the order of the mask.
        leaves: Each discrete space, keyed by the ``Dict`` keys and ``Tuple`` positions that lead to
            it in the action space.
    """

    def __init__(self, graph: OnnxGraph, actions: AmountsWithChoices, required: bool) -> None:
        self.graph = graph
        self.columns = actions.layout.choice_columns
        self._listed = actions.listed_parts
        parts = named_parts(actions.space)
        self.leaves = dict(x for key in self._listed.keys for x in _leaves(parts[key], (key,)))
        self._mask = graph.mask(len(self.columns), required)

    def chosen(self, xi: Value) -> Value:
        """Return the (n, components) index of each discrete component's best allowed value.

        ``xi`` has the network's score for each of ``self.columns``, and the highest score is the
        best. If the mask allows no value of a component, the mask is ignored for that component.
        """
        present = self._listed.present
        places = np.where(present, present.cumsum().reshape(present.shape) - 1, 0)
        allowed = self._mask.cast().take(places) * present.astype(float)
        is_open = (allowed + (1.0 - allowed.reduced("Max")) * present.astype(float)) > 0.0
        return is_open.where(xi.take(places), -np.inf).apply("ArgMax", axis=2, keepdims=0)

    def one_hot(self, chosen: Value) -> Value:
        """One-hot encode the result of ``chosen``, with an entry for each of ``self.columns``."""
        components, positions = np.nonzero(self._listed.present)
        return chosen.take(components).equals(positions.astype(np.int64)).cast()

    def outputs(self, chosen: Value) -> list[Output]:
        """Return a graph output for each discrete space, with values as ``env.step`` takes them."""
        outputs = []
        first = 0
        for path, space in self.leaves.items():
            components = first + np.arange(np.prod(space.shape, dtype=int)).reshape(space.shape)
            values = chosen.take(components) + np.asarray(getattr(space, "start", 0), np.int64)
            name = self.graph.unused(".".join(map(str, ("action", *path))))
            outputs.append(Output(name, values, np.int64, space.shape))
            first += components.size
        return outputs

    def described(self) -> list[dict[str, Any]]:
        """Return the graph's metadata for each discrete space, in the order of ``outputs``."""
        return [{"space": str(space), "mask": MASK_INPUT} for space in self.leaves.values()]


def _leaves(space: gym.Space, path: Path) -> Iterator[tuple[Path, Any]]:
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        for key, part in named_parts(space).items():
            yield from _leaves(part, (*path, key))
    else:
        yield path, space
