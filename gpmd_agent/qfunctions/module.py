"""The torch module behind a network's Q, with its weights as one vector."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpmd_agent.qfunctions.convolutions import channels_last, convolutions
from gpmd_agent.qfunctions.inference import (
    LAYER_NORM_EPSILON,
    VALUE_SCALE,
    WRONG_SIZE,
    dueling_matrix,
)
from gpmd_agent.qfunctions.scaled import LossDerivative
from gpmd_envs.numerics.arrays import Array, Singles, State
from gpmd_envs.numerics.compiled import one_blas_thread

# If the number of inputs times the number of weights exceeds this, a network with the user's own
# feature extractor may use all of torch's threads.
_LARGE = 10**7
NOT_FINITE = (
    "the features module gives NaN or infinity at some observations, and must be finite for "
    "standardized inputs from -10 to 10"
)


@contextmanager
def own_modes(gradients: bool = True) -> Iterator[None]:
    """Temporarily override the caller's ``no_grad``, ``inference_mode``, autocast and dtype."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(gradients),
            torch.autocast("cpu", enabled=False),
        ):
            yield
    finally:
        torch.set_default_dtype(dtype)


class DuelingModule(nn.Module):
    """A dueling network (Wang et al., 2016), with one head for the reward and one for each cost.

    Each head outputs a state value and the actions' advantages.

    The outputs are zero until the network is trained. The attribute ``weights`` holds the weights
    that were loaded last.
    """

    @own_modes()
    def __init__(
        self,
        features: object,
        shape: tuple[int, ...],
        hidden: Sequence[int],
        heads: int,
        actions: int,
        seed: int,
        value_scale: float = VALUE_SCALE,
    ) -> None:
        super().__init__()
        self._has_features = not isinstance(features, str | None)
        self._shape = -1, heads, actions
        self._width = math.prod(shape)
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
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
        self._dueling = torch.from_numpy(dueling_matrix(heads, actions, value_scale))
        # Each parameter is a view of one vector, which makes averaging and Adam one call each.
        trained = [each for each in self.parameters() if each.requires_grad]
        self.weights = torch.cat([each.detach().ravel() for each in trained])
        self.gradient = torch.zeros_like(self.weights)
        self.initial_weights = self.weights.numpy().copy()
        self._tie()

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        self._tie()  # Unpickling gives each tensor its own memory, so the views must be made again.

    def _tie(self) -> None:
        trained = [each for each in self.parameters() if each.requires_grad]
        sizes = [each.numel() for each in trained]
        views = zip(trained, self.weights.split(sizes), self.gradient.split(sizes), strict=True)
        for each, weights, gradient in views:
            each.data = weights.view_as(each)
            each.grad = gradient.view_as(each)

    def forward(self, inputs: Tensor) -> Tensor:
        return (self.layers(inputs) @ self._dueling).view(self._shape)

    def load(self, weights: Singles) -> None:
        if len(weights) != len(self.weights):
            raise ValueError(WRONG_SIZE)
        self.weights.numpy()[:] = weights

    def predict(self, weights: Singles, inputs: Singles) -> Singles:
        """Return the (n, heads, A) outputs for standardized ``inputs``. Both are NumPy arrays."""
        self.load(weights)
        with own_modes(gradients=False):
            outputs = self.forward(torch.from_numpy(inputs)).numpy()
        if not np.isfinite(outputs).all():
            raise ValueError(NOT_FINITE)
        return outputs

    def differentiator(
        self, weights: Singles, gradient: Singles
    ) -> Callable[[Singles, LossDerivative], None]:
        """Return a function that backpropagates a loss, as ``PlainNetwork.differentiator`` does."""

        @own_modes()
        def differentiate(inputs: Singles, slope: LossDerivative) -> None:
            self.load(weights)
            self.gradient.zero_()
            q = self.forward(torch.from_numpy(inputs))
            if not q.isfinite().all() and np.isfinite(weights).all():
                raise ValueError(NOT_FINITE)
            q.backward(torch.from_numpy(slope(q.detach().numpy())))
            gradient[:] = self.gradient.numpy()

        return differentiate

    def constants(self) -> dict[str, Array]:
        """Return the untrained tensors: frozen parameters, buffers, and plain attributes."""
        return {name: _as_array(tensor).copy() for name, tensor in self._constants().items()}

    def load_constants(self, arrays: dict[str, Array]) -> None:
        own = self._constants()
        if {k: tuple(x.shape) for k, x in own.items()} != {k: x.shape for k, x in arrays.items()}:
            raise ValueError(
                f"the saved features module has the frozen parameters and buffers {list(arrays)}, "
                "but the evaluator's module has other names or shapes; give the module that the "
                "agent was trained with"
            )
        with own_modes(gradients=False):
            for name, tensor in own.items():
                tensor.copy_(torch.tensor(arrays[name], device="cpu"))

    def probe(self, weights: Singles) -> Singles:
        """Return the features of two fixed inputs, which show whether two modules are the same."""
        self.load(weights)
        inputs = np.sin(np.arange(2 * self._width, dtype=np.float32)).reshape(2, -1)
        with own_modes(gradients=False):
            return self.layers[:3](torch.from_numpy(inputs)).numpy()

    def _constants(self) -> dict[str, Tensor]:
        found = {name: x for name, x in self.layers.named_parameters() if not x.requires_grad}
        for prefix, part in self.layers.named_modules():
            found |= {f"{prefix}.{k}": x for k, x in vars(part).items() if isinstance(x, Tensor)}
        return found | dict(self.layers.named_buffers())

    @contextmanager
    def threads(self) -> Iterator[None]:
        """Limit torch to one thread, except for a large network with a custom feature extractor.

        Small networks are fastest on one thread, which also makes a seeded run reproducible. With
        more threads, each call stalls for as long as another core is busy.
        """
        before = torch.get_num_threads()
        large = self._width * len(self.weights) > _LARGE
        torch.set_num_threads(before if self._has_features and large else 1)
        try:
            with one_blas_thread():
                yield
        finally:
            torch.set_num_threads(before)


class _Convolutions(nn.Module):
    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self._channels_last = channels_last(shape)
        self.layers = nn.ModuleList(
            nn.Conv2d(x.shape[1], x.shape[0], x.shape[2], x.stride) for x in convolutions(shape)
        )

    def forward(self, images: Tensor) -> Tensor:
        images = images.permute(0, 3, 1, 2) if self._channels_last else images
        for layer in self.layers:
            images = layer(images).relu()
        return images.permute(0, 2, 3, 1)


def _as_array(tensor: Tensor) -> Array:
    return (tensor.to_dense() if tensor.is_sparse else tensor).detach().numpy()


def _feature_layers(features: Any, shape: tuple[int, ...]) -> tuple[list[nn.Module], int]:
    """Return layers that apply ``features`` to flat inputs, and the width of their flat output."""
    if features is None:
        return [], math.prod(shape)
    if isinstance(features, str):
        features = _Convolutions(shape)
    layers = [nn.Unflatten(1, shape), deepcopy(features).to("cpu").float().eval(), nn.Flatten()]
    try:
        return layers, nn.Sequential(*layers)(torch.zeros(2, math.prod(shape))).shape[1]
    except RuntimeError as error:
        raise ValueError(
            f"the features module must accept a batch of shape (n, *{shape}): {error}"
        ) from None
