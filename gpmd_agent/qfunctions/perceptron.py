"""A small network on inputs and outputs whose scales keep changing, and its training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpmd_agent.qfunctions.inference import PlainNetwork
from gpmd_agent.qfunctions.network import Weights
from gpmd_agent.qfunctions.regression import adam_step
from gpmd_envs.numerics.arrays import Array, Floats, Singles, State


@dataclass(frozen=True, eq=False)
class Perceptron:
    """offset + unit·(network(z) + z @ linear), where z = (inputs − mean)/std.

    The linear term carries a trend beyond the states that were seen, where the layer normalization
    of the network levels off.
    """

    network: PlainNetwork = field(repr=False)
    weights: Weights
    linear: Singles  # (inputs, outputs)
    mean: Floats
    std: Floats
    offset: Floats
    unit: Floats

    @classmethod
    def constant(
        cls, width: int, hidden: Sequence[int], offset: Floats, unit: Floats, seed: int
    ) -> "Perceptron":
        """With random hidden layers."""
        network = PlainNetwork(width, hidden, heads=len(offset), actions=1, value_scale=1.0)
        weights = network.initial_weights(np.random.default_rng(seed))
        linear = np.zeros((width, len(offset)), np.float32)
        return cls(network, weights, linear, np.zeros(width), np.ones(width), offset, unit)

    def __call__(self, inputs: Array, dtype: type = np.float32) -> Floats:
        if not len(inputs):
            return np.zeros((0, len(self.offset)))
        z = self.standardized(inputs, dtype)
        return self.offset + self.unit * (
            self.network.predict(self.weights, z)[..., 0] + z @ self.linear
        )

    def standardized(self, inputs: Array, dtype: type = np.float32) -> Array:
        return ((inputs - self.mean) / self.std).astype(dtype)

    def rescaled(self, mean: Floats, std: Floats, unit: Floats) -> "Perceptron":
        """The same function under other scales (as in PopArt; van Hasselt et al., 2016)."""
        gain = std / self.std
        shift = (mean - self.mean) / self.std
        factors = self.unit / unit
        return replace(
            self,
            weights=self.network.rescaled(self.weights, gain, shift, factors),
            linear=(gain[:, None] * self.linear * factors).astype(np.float32),
            mean=mean,
            std=std,
            offset=self.offset + self.unit * (shift @ self.linear),
            unit=unit,
        )

    def mixed(self, other: "Perceptron", share: float) -> "Perceptron":
        """By averaging the weights, which only approximates the average of the outputs."""
        own = self.rescaled(other.mean, other.std, other.unit)
        parts = {
            name: vars(own)[name] + np.float32(share) * (vars(other)[name] - vars(own)[name])
            for name in ("weights", "linear", "offset")
        }
        return replace(other, **parts)

    def state(self) -> State:
        return {name: value for name, value in vars(self).items() if name != "network"}

    def restored(self, state: State) -> "Perceptron":
        return replace(self, **state)


@dataclass
class Adam:
    """Its running moments, for one ``Perceptron``."""

    steps: int = 0
    moments: Any = None

    def trained(
        self,
        model: Perceptron,
        batches: Sequence[tuple[Array, Callable[[Floats], Floats]]],
        learning_rate: float,
    ) -> Perceptron:
        """After a step on each batch: its inputs, and the loss's derivative by the outputs.

        That derivative is by the outputs in their units, and a function of the outputs themselves.
        """
        count = len(model.weights)
        weights = np.append(model.weights, model.linear)
        gradient = np.zeros_like(weights)
        linear = weights[count:].reshape(model.linear.shape)
        if self.moments is None:
            self.moments = np.zeros((2, len(weights)), np.float32)
        differentiate = model.network.differentiator(weights[:count], gradient[:count])
        for inputs, derivative in batches:
            z = model.standardized(inputs)

            def slope(outputs: Array, z: Array = z, derivative: Any = derivative) -> Array:
                found = derivative(model.offset + model.unit * (outputs[..., 0] + z @ linear))
                found = found.astype(np.float32)
                gradient[count:] = (z.T @ found).ravel()
                return found

            differentiate(z, slope)
            self.steps += 1
            adam_step(weights, gradient, self.moments, self.steps, learning_rate)
        if not np.isfinite(weights).all():
            self.moments = None
            raise ValueError("the network's weights are no longer finite; lower its learning_rate")
        return replace(model, weights=weights[:count], linear=linear)
