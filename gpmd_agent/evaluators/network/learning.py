"""Fits the network to the buffer's returns, between short spells of play."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.network.buffer import Buffer, as_form
from gpmd_agent.evaluators.network.explorer import Explorer
from gpmd_agent.evaluators.network.model import QNetwork, Scales
from gpmd_agent.evaluators.shared.base import Estimate, Estimator
from gpmd_agent.evaluators.shared.meter import Meter, uninterrupted
from gpmd_agent.evaluators.shared.online import episode_means
from gpmd_agent.oracle.form import penalties
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.oracle.separable import maximize
from gpmd_agent.problems.continuous import ContinuousProblem
from gpmd_agent.regularizers import LogBarrier
from gpmd_envs.numerics.arrays import Floats, State

_ITERATION, _SPELL = 128, 16  # Steps of the environment. Each spell's targets are made together.
_TARGET_RATE, _DUAL_RATE = 0.02, 0.002  # For each gradient step.
_STEADY = 10_000  # Steps before the learning rate falls.
_SETTLING = 20_000  # With budgets, steps before the dual's rate falls too.
_COST_UNIT = 3  # Typical costs of a step. Its errors then weigh less than the reward's.
_CURIOSITY, _LEAST_CURIOSITY = 1500, 0.01  # The first is divided by the steps so far.
_SHARP = 1e9  # With no penalty, the first step is already greedy for practical purposes.


class NetworkEstimator(Estimator):
    problem: ContinuousProblem
    default_timesteps = 50_000

    def __init__(self, settings: Any, problem: ContinuousProblem, meter: Meter, seed: int) -> None:
        super().__init__(problem, meter, seed)
        self.settings, self.scales, self.explorer = settings, Scales(), Explorer(problem, meter)
        self.episodes, problem.q_of = self.explorer.episodes, self._averaged_q
        parts = problem.goal.regularizer.parts if problem.goal.regularizer else ()
        tables = 3 + sum(weight > 0 and isinstance(part, LogBarrier) for weight, part in parts)
        self.buffer = Buffer(
            settings.buffer_size,
            problem.width,
            len(problem.axes.actions),
            tables,
            len(problem.goal.budgets),
        )
        self.scales.costs = np.zeros(len(problem.goal.budgets))
        self.trained = 0  # The steps for which gradient steps have been made.
        self._saved: State | None = None
        self._loaded: Floats | None = None

    def take_up(self, env: Any) -> None:
        _ = self._networks  # The user's module may not fit.

    def begin(self, env: Any) -> None:
        self._rng = np.random.default_rng([self.seed, self.meter.steps])
        self.explorer.begin(env, self._rng)

    def eta(self, tau: float, precision: float) -> float:
        """The step that gives each gradient step's weights the share ``_DUAL_RATE``."""
        rate = _DUAL_RATE
        if self.problem.goal.budgets:  # A price can steer only a policy that drifts slowly.
            rate *= _SETTLING / max(self.meter.steps, _SETTLING)
        odds = (1 - rate) ** (-_ITERATION / 2) - 1
        return odds / tau if tau else odds * precision or _SHARP / (self.scales.reward or 1.0)

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        online, last = self._networks[0], self.meter.steps + self.meter.affordable(_ITERATION, 1)
        with _few_threads(self.settings.features is None):
            while self.meter.steps < min(last, self.meter.limit):
                curiosity = max(_CURIOSITY / (1 + self.meter.steps), _LEAST_CURIOSITY)
                if self.steered.size:
                    q_of = partial(self._averaged_q, self.steered)
                else:
                    q_of = partial(self._q, online, self._worth())
                self.explorer.play(q_of, tau, curiosity, _SPELL, self.buffer.add)
                if self.meter.steps >= self.settings.warm_up and self.buffer.added:
                    with uninterrupted():
                        self._train(tau)
        self.problem.probe(self.explorer.recent)
        # The dual then averages the prices along with the weights.
        weights = np.append(online.weights.numpy(), self._worth()[1:])
        if not np.isfinite(weights).all():
            raise ValueError("the network's weights are no longer finite; lower its learning_rate")
        v = self.problem.scores(weights).max(axis=1)
        return Estimate(weights, v, float(v.mean()), details=episode_means(self.explorer.episodes))

    def budget_record(self) -> dict[str, Floats]:
        prices = self.explorer.prices
        current = prices.current(self.scales.reward, self.meter.steps)
        return {"cost": prices.costs, "price": current, "spent": prices.spent}

    def certify(self, choice: Choice, policy: Floats, tau: float, guess: Floats) -> Certificate:
        return Certificate(
            math.inf, 1.0, "nothing bounds a network's error at observations that it never saw"
        )

    def state(self) -> State:
        online, target, _, optimizer = self._networks
        adam = {name: x.numpy() for name, x in optimizer.state.get(online.weights, {}).items()}
        return {
            "weights": {
                "online": online.weights.numpy(),
                "target": target.weights.numpy(),
                "adam": adam,
            },
            "prices": vars(self.explorer.prices),
            "scales": vars(self.scales),
            "buffer": self.buffer.state(),
            "counted": (self.trained, self.explorer.squares),
            "episodes": list(self.explorer.episodes),
        }

    def restore(self, state: State) -> None:
        self._saved, self.scales = state["weights"], replace(self.scales, **state["scales"])
        self.trained, self.explorer.squares = state["counted"]
        vars(self.explorer.prices).update(state["prices"])
        self.buffer.restore(state["buffer"])
        self.explorer.episodes.extend(state["episodes"])

    @cached_property
    def _networks(self) -> tuple[QNetwork, QNetwork, QNetwork, Any]:
        """The online network, its target, one for the dual's weights, and the optimizer."""
        problem, settings, networks = self.problem, self.settings, []
        space = problem.observations.space
        shape = space.shape if isinstance(space, spaces.Box) and space.shape else (problem.width,)
        outputs = 1 + len(problem.goal.budgets), len(problem.axes.actions)
        for _ in range(3):
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(self.seed)
                networks.append(QNetwork(settings.features, shape, settings.hidden, *outputs))
        online, target, averaged = networks
        optimizer = torch.optim.Adam([online.weights], fused=True)
        if saved := self._saved:
            if len(saved["online"]) != len(online.weights):
                raise ValueError("the evaluator's network is not of the size that was saved")
            online.weights.copy_(torch.tensor(saved["online"]))
            target.weights.copy_(torch.tensor(saved["target"]))
            optimizer.state[online.weights] = {k: torch.tensor(x) for k, x in saved["adam"].items()}
        return online, target, averaged, optimizer

    def _worth(self) -> Floats:
        """What a unit of each stream adds to Q, at the present prices."""
        return np.append(self.scales.reward, -self.budget_record()["price"] * self.scales.costs)

    def _q(self, network: QNetwork, worth: Floats, inputs: Floats) -> Floats:
        return worth @ network.q(self.scales.standard(inputs))

    def _averaged_q(self, weights: Floats, inputs: Floats) -> Floats:
        averaged = self._networks[2]
        size = len(averaged.weights)
        if weights is not self._loaded:
            averaged.weights.copy_(torch.tensor(weights[:size]))
            self._loaded = weights
        return self._q(averaged, np.append(self.scales.reward, weights[size:]), inputs)

    def _train(self, tau: float) -> None:
        online, target, _, optimizer = self._networks
        steps = self.meter.steps
        size = self.settings.batch_size
        if not self.scales.reward:
            self._find_scales()
        found = _COST_UNIT * np.sqrt(self.explorer.prices.squares / steps)
        self.scales.costs = np.where(self.scales.costs, self.scales.costs, found)
        if not (count := (steps - max(self.trained, steps - 50 * _SPELL)) // 2):
            return
        self.trained = steps
        held = self.buffer.held
        batch = held.take(self._rng.integers(len(held), size=count * size))
        first, last = (
            self.scales.standard(batch["inputs"][:, i] + self.buffer.origin) for i in (0, 1)
        )
        targets = torch.from_numpy(self._targets(batch, last, tau).astype(np.float32))
        actions = torch.from_numpy(batch["action"].repeat(targets.shape[1])).view(*targets.shape, 1)
        optimizer.param_groups[0]["lr"] = (
            self.settings.learning_rate * min(1, _STEADY / steps) ** 0.5
        )
        for inputs, taken, wanted in zip(
            *(x.split(size) for x in (first, actions, targets)), strict=True
        ):
            online.weights.grad.zero_()
            nn.functional.mse_loss(online(inputs).gather(2, taken)[..., 0], wanted).backward()
            optimizer.step()
        target.weights.lerp_(online.weights, 1 - (1 - _TARGET_RATE) ** count)

    def _targets(self, batch: Any, last: Tensor, tau: float) -> Floats:
        """Each return, completed by the online network's policy as the target values it."""
        assert self.explorer.form is not None
        (online, target, _, _), form = self._networks, as_form(batch["rules"], self.explorer.form)
        policy = maximize(form, self._worth() @ online.q(last), tau, 1e-6 * tau)[0]
        v = np.einsum("nsa,na->ns", target.q(last), policy)
        units = np.append(self.scales.reward, self.scales.costs)
        units[units == 0] = 1.0
        if tau:
            v[:, 0] -= tau * penalties(form, policy) / units[0]
        return batch["paid"] / units + batch["discount"][:, None] * v

    def _find_scales(self) -> None:
        """Until some reward is seen the network is zero, so its inputs may still be scaled anew."""
        inputs = self.buffer.held["inputs"][:, 0].astype(float)
        spread = inputs.std(axis=0)
        spread[spread == 0] = np.median(spread[spread > 0]) if spread.any() else 1.0
        reward = math.sqrt(self.explorer.squares / self.meter.steps)
        mean = inputs.mean(axis=0) + self.buffer.origin
        self.scales = Scales(mean, spread, reward, self.scales.costs)


@contextmanager
def _few_threads(small: bool) -> Iterator[None]:
    """A small network is fastest on one thread, which also makes a seed decide the run."""
    before = torch.get_num_threads()
    torch.set_num_threads(1 if small else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
