"""The listed parts of an action with ``Quantities`` in ONNX: from their ξ to their values."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.onnx_export.graph import MASK_INPUT, OnnxGraph, Output, Value
from gpmd_envs.spaces.actions.amounts_in_parts import AmountsWithChoices
from gpmd_envs.spaces.layout import named_parts

Path = tuple[Any, ...]


class MaskedChoices:
    """Adds the mask of the listed parts to ``graph``. It must be the graph's last input.

    The mask has the flags of the listed parts end to end. Unless it is ``required``, a caller may
    leave it out.

    Attributes:
        columns: The listed parts' columns in the action's vector, in the order of the mask.
        leaves: Each listed space, by its path in the action.
    """

    def __init__(self, graph: OnnxGraph, actions: AmountsWithChoices, required: bool) -> None:
        self.graph = graph
        self.columns = actions.layout.choice_columns
        self._listed = actions.listed_parts
        parts = named_parts(actions.space)
        self.leaves = dict(x for key in self._listed.keys for x in _leaves(parts[key], (key,)))
        self._mask = graph.mask(len(self.columns), required)

    def chosen(self, xi: Value) -> Value:
        """Return (n, components) the position of each component's allowed value with the most ξ.

        ``xi`` has only the ``columns``. A component with no allowed value ignores its mask.
        """
        present = self._listed.present
        places = np.where(present, present.cumsum().reshape(present.shape) - 1, 0)
        allowed = self._mask.cast().take(places) * present.astype(float)
        is_open = (allowed + (1.0 - allowed.reduced("Max")) * present.astype(float)) > 0.0
        return is_open.where(xi.take(places), -np.inf).apply("ArgMax", axis=2, keepdims=0)

    def one_hot(self, chosen: Value) -> Value:
        """Return the ``columns`` of the action's vector for the result of ``chosen``."""
        components, positions = np.nonzero(self._listed.present)
        return chosen.take(components).equals(positions.astype(np.int64)).cast()

    def outputs(self, chosen: Value) -> list[Output]:
        """One output for each of the ``leaves``, with the values that ``step`` takes."""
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
        """The metadata of each of the ``leaves``."""
        return [{"space": str(space), "mask": MASK_INPUT} for space in self.leaves.values()]


def _leaves(space: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        for key, part in named_parts(space).items():
            yield from _leaves(part, (*path, key))
    else:
        yield path, space
