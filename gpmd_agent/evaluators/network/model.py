"""The network, with its weights as one vector."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpmd_agent.regularizers.tables import Absent
from gpmd_envs.numerics.arrays import Floats

_VALUE_SCALE, _FURTHEST = 10.0, 10.0  # The second is in standard deviations of an input.


class QNetwork(nn.Module):
    """A dueling network, with a Q for each stream: the reward, and then each budget's cost.

    Q is zero until it is trained.
    """

    def __init__(
        self,
        features: Any,
        shape: tuple[int, ...],
        hidden: Sequence[int],
        streams: int,
        actions: int,
    ) -> None:
        super().__init__()
        if not isinstance(features, nn.Module | None):
            if isinstance(features, Absent):
                features()
            raise TypeError(f"features must be a torch.nn.Module, got {features!r}")
        layers = (
            []
            if features is None
            else [nn.Unflatten(1, shape), deepcopy(features).eval(), nn.Flatten()]
        )
        try:
            width = nn.Sequential(*layers)(torch.zeros(2, math.prod(shape))).shape[1]
        except RuntimeError as error:
            raise ValueError(
                f"features must take a batch of shape (n, *{shape}): {error}"
            ) from None
        for before, after in pairwise([width, *hidden]):
            layers += [nn.Linear(before, after), nn.LayerNorm(after), nn.ReLU()]
        head = nn.Linear([width, *hidden][-1], streams * (1 + actions))
        self.layers = nn.Sequential(*layers, head)
        nn.init.zeros_(head.weight)
        nn.init.zeros_(head.bias)
        # From a value and advantages to Q, as one matrix.
        one = torch.cat([torch.full((1, actions), _VALUE_SCALE), torch.eye(actions) - 1 / actions])
        self._dueling, self._shape = torch.block_diag(*[one] * streams), (-1, streams, actions)
        # Each parameter is a view of one vector, which makes averaging and Adam one call each.
        trained = [each for each in self.parameters() if each.requires_grad]
        self.weights = torch.cat([each.detach().ravel() for each in trained])
        self.weights.grad = torch.zeros_like(self.weights)
        sizes = [each.numel() for each in trained]
        views = zip(trained, self.weights.split(sizes), self.weights.grad.split(sizes), strict=True)
        for each, weights, gradient in views:
            each.data, each.grad = weights.view_as(each), gradient.view_as(each)

    def forward(self, inputs: Tensor) -> Tensor:
        return (self.layers(inputs) @ self._dueling).view(self._shape)

    def q(self, inputs: Tensor) -> Floats:
        with torch.inference_mode():
            return self.forward(inputs).numpy().astype(float)


@dataclass
class Scales:
    """What makes inputs and rewards about 1 in size."""

    mean: Any = 0.0
    spread: Any = 1.0
    reward: float = 0.0  # Until one is seen,
    costs: Any = 0.0  # and so for each cost.

    def standard(self, inputs: Floats) -> Tensor:
        scaled = ((inputs - self.mean) / self.spread).astype(np.float32)
        return torch.from_numpy(scaled).clamp_(-_FURTHEST, _FURTHEST)
