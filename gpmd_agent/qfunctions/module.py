"""The torch module behind a network's Q, with its weights as one vector."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from gpmd_agent.qfunctions.inference import LAYER_NORM_EPSILON, WRONG_SIZE, dueling_matrix
from gpmd_agent.regularizers.tables import Absent
from gpmd_envs.numerics.compiled import one_blas_thread


class DuelingModule(nn.Module):
    """A dueling network (Wang et al., 2016): each head has a state value and advantages.

    Its outputs are zero until it is trained. ``weights`` holds whichever were loaded last.
    """

    def __init__(
        self,
        features: Any,
        shape: tuple[int, ...],
        hidden: Sequence[int],
        heads: int,
        actions: int,
        seed: int,
    ) -> None:
        super().__init__()
        self._has_features, self._shape = features is not None, (-1, heads, actions)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            layers, width = _feature_layers(features, shape)
            for before, after in pairwise([width, *hidden]):
                layers += [
                    nn.Linear(before, after),
                    nn.LayerNorm(after, LAYER_NORM_EPSILON),
                    nn.ReLU(),
                ]
            head = nn.Linear([width, *hidden][-1], heads * (1 + actions))
        self.layers = nn.Sequential(*layers, head)
        nn.init.zeros_(head.weight)
        nn.init.zeros_(head.bias)
        self._dueling = torch.from_numpy(dueling_matrix(heads, actions))
        # Each parameter is a view of one vector, which makes averaging and Adam one call each.
        trained = [each for each in self.parameters() if each.requires_grad]
        self.weights = torch.cat([each.detach().ravel() for each in trained])
        self.gradient = torch.zeros_like(self.weights)
        self.initial_weights = self.weights.numpy().copy()
        sizes = [each.numel() for each in trained]
        views = zip(trained, self.weights.split(sizes), self.gradient.split(sizes), strict=True)
        for each, weights, gradient in views:
            each.data, each.grad = weights.view_as(each), gradient.view_as(each)

    def forward(self, inputs: Tensor) -> Tensor:
        return (self.layers(inputs) @ self._dueling).view(self._shape)

    def load(self, weights: Any) -> None:
        if len(weights) != len(self.weights):
            raise ValueError(WRONG_SIZE)
        self.weights.numpy()[:] = weights

    def predict(self, weights: Any, inputs: Any) -> Any:
        """(n, heads, A) for standardized ``inputs``, as arrays."""
        self.load(weights)
        with torch.inference_mode():
            return self.forward(torch.from_numpy(inputs)).numpy()

    @contextmanager
    def threads(self) -> Iterator[None]:
        """The plain network is fastest on one thread, which also makes a seed decide the run."""
        before = torch.get_num_threads()
        torch.set_num_threads(before if self._has_features else 1)
        try:
            with one_blas_thread():
                yield
        finally:
            torch.set_num_threads(before)


def _feature_layers(features: Any, shape: tuple[int, ...]) -> tuple[list[nn.Module], int]:
    """The user's module between flat vectors, and the width of its output."""
    if features is None:
        return [], math.prod(shape)
    if isinstance(features, Absent):
        features()
    if not isinstance(features, nn.Module):
        raise TypeError(f"features must be a torch.nn.Module, got {features!r}")
    layers = [nn.Unflatten(1, shape), deepcopy(features).eval(), nn.Flatten()]
    try:
        return layers, nn.Sequential(*layers)(torch.zeros(2, math.prod(shape))).shape[1]
    except RuntimeError as error:
        raise ValueError(f"features must take a batch of shape (n, *{shape}): {error}") from None
