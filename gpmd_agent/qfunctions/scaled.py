"""A network with its normalization: the forward pass, rescaling, and the shared training loop."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np

from gpmd_agent.qfunctions.adam import Adam
from gpmd_envs.numerics.arrays import Array, Floats, Ints, Singles, State
from gpmd_envs.numerics.compiled import kernel

# A function that maps a minibatch's (n, heads, A) normalized outputs to the loss's gradient with
# respect to those outputs.
LossDerivative = Callable[[Array], Array]


@dataclass
class Normalization:
    """The scales that make a network's inputs and outputs about 1 in size.

    Attributes:
        mean: The mean of each input.
        std: The standard deviation of each input.
        units: The scale of each head, which is a group of outputs. A Q-network has a head for the
            reward, and then one for each cost. A head's scale is 0 until a value other than zero
            has been seen.
        offset: A constant that is added to each head's outputs, so that the network need not learn
            their mean.
        advantage_learning: The coefficient of advantage learning. In the outputs, each action's gap
            to the best action is magnified by 1/(1 − advantage_learning).
        furthest: Inputs are clipped at this many standard deviations from their mean.
    """

    mean: Any = 0.0
    std: Any = 1.0
    units: Floats = field(default_factory=lambda: np.zeros(1))
    offset: Any = 0.0
    advantage_learning: float = 0.0
    furthest: float = 10.0

    def standardized(self, inputs: Array) -> Singles:
        inputs = inputs.view(np.uint8) if inputs.dtype == np.bool_ else inputs
        # The kernel is compiled for these three types only.
        dtype = inputs.dtype if inputs.dtype in (np.float32, np.uint8) else float
        if not np.ndim(self.mean):
            self.mean = np.zeros(inputs.shape[1])
            self.std = np.ones(inputs.shape[1])
        inputs = np.ascontiguousarray(inputs, dtype)
        return _standardized(inputs, self.mean, self.std, self.furthest)

    def denormalized(self, outputs: Array) -> Floats:
        """Convert a backend's normalized (n, heads, A) outputs to units of reward or cost."""
        outputs = outputs * self.units[:, None]
        if isinstance(self.offset, np.ndarray) or self.offset:
            outputs += np.reshape(self.offset, (-1, 1))
        return outputs


@kernel
def _standardized(inputs: Floats, mean: Floats, std: Floats, furthest: float) -> Singles:
    scaled = np.empty(inputs.shape, np.float32)
    for i in range(len(inputs)):
        for j in range(len(mean)):
            scaled[i, j] = min(max((inputs[i, j] - mean[j]) / std[j], -furthest), furthest)
    return scaled


class Backend(Protocol):
    """An architecture that computes outputs and gradients. See ``PlainNetwork`` for the methods."""

    def predict(self, weights: Singles, inputs: Array) -> Array: ...

    def differentiator(
        self, weights: Singles, gradient: Singles
    ) -> Callable[[Singles, LossDerivative], object]: ...


class _Rescalable(Protocol):
    def rescaled(
        self, weights: Singles, gain: Floats, shift: Floats, factors: Floats
    ) -> tuple[Singles, Floats]: ...


B = TypeVar("B", bound=Backend, covariant=True)


@dataclass(frozen=True, eq=False)
class ScaledNetwork(Generic[B]):
    """The function offset + units·backend((inputs − mean)/std)."""

    backend: B = field(repr=False)
    weights: Singles
    normalization: Normalization

    def __call__(self, inputs: Array) -> Floats:
        """Return the (n, heads, A) outputs, with the normalization of each head undone.

        In a Q-network, the first head is in units of reward, and each other head in those of a
        cost.
        """
        return self.at_standardized(self.normalization.standardized(inputs))

    def at_standardized(self, inputs: Array) -> Floats:
        """The outputs for inputs that are standardized already, computed in their precision."""
        return self.normalization.denormalized(self.backend.predict(self.weights, inputs))

    def rescaled(self, new: Normalization) -> "ScaledNetwork[B]":
        """Return a network with unchanged outputs, under the ``new`` normalization.

        This is PopArt (van Hasselt et al., 2016), applied to the inputs too. The offset of ``new``
        is ignored. Unless ``new`` is the present normalization, the backend must have a method
        ``rescaled``, which adjusts its weights.
        """
        old = self.normalization
        if new is old:
            return self
        gain = new.std / old.std
        shift = (new.mean - old.mean) / old.std
        factors = np.divide(old.units, new.units, out=np.ones(len(new.units)), where=new.units > 0)
        weights, rest = cast(_Rescalable, self.backend).rescaled(self.weights, gain, shift, factors)
        normalization = replace(new, offset=old.offset + old.units * rest)
        return ScaledNetwork(self.backend, weights, normalization)

    def with_normalization(self, **fields: Any) -> "ScaledNetwork[B]":
        """Return a network with the same weights, but with ``fields`` of the normalization set.

        Unlike ``rescaled``, this changes the network's outputs.
        """
        return replace(self, normalization=replace(self.normalization, **fields))

    def trained(
        self,
        optimizer: Adam,
        inputs: Array,
        minibatches: Iterable[tuple[slice | Ints, LossDerivative]],
        learning_rate: float,
    ) -> "ScaledNetwork[B]":
        """The network after one gradient step on each minibatch.

        Args:
            optimizer: The optimizer, whose state is updated in place.
            inputs: (n, width) The inputs of all minibatches, not standardized.
            minibatches: For each step, its rows of ``inputs`` and the derivative of its loss.
            learning_rate: Adam's learning rate.
        """
        standardized = self.normalization.standardized(inputs)
        weights = self.weights.copy()
        gradient = np.zeros_like(weights)
        differentiate = self.backend.differentiator(weights, gradient)
        for rows, derivative in minibatches:
            differentiate(standardized[rows], derivative)
            optimizer.step(weights, gradient, learning_rate)
        if not np.isfinite(weights).all():
            optimizer.moments = None
            raise ValueError(
                f"the network's weights are no longer finite at a learning rate of "
                f"{learning_rate:g}; lower its learning_rate, or with Quantities, lower eta"
            )
        return ScaledNetwork(self.backend, weights, self.normalization)

    def state(self) -> State:
        return {"weights": self.weights, "normalization": vars(self.normalization)}

    def restored(self, state: State) -> "ScaledNetwork[B]":
        normalization = Normalization(**state["normalization"])
        return ScaledNetwork(self.backend, state["weights"], normalization)
