"""GPMD's estimate for amounts: Q's slopes in the visited states, added to ξ by gradient steps.

With amounts, Q is linear in the action to first order, so its slope is all that mirror descent
needs (as in policy dual averaging; Ju and Lan, 2022). A network of values completes the rollouts.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.slopes import Rolled, SlopeSampler, slopes_of, varied
from gpmd_agent.evaluators.shared.base import DefaultLimits, Estimate, Estimator, Lagrangian
from gpmd_agent.policies.amounts import AmountBaseline, AmountPolicy
from gpmd_agent.problems.amounts import AmountProblem
from gpmd_agent.problems.features import Batch
from gpmd_agent.qfunctions.amounts import AmountQ
from gpmd_agent.qfunctions.perceptron import Adam, Perceptron
from gpmd_agent.sampling.step_counter import StepLimitReached, uninterrupted
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.simulation.simulator import FunctionSimulation

_NETWORK = Network(hidden=(64, 64), learning_rate=2e-3, batch_size=64)
# The step limit is cut into this many iterations, as far as the next two allow.
_ITERATIONS = 700
# The fewest and the most states of an iteration.
_STATES = 32, 1024
# With more amounts than this, each state tries a random choice of them.
_MOST_DIRECTIONS = 12
# The steps that each chain walks in an iteration.
_WALK = 3
# Those of the first walk, which sets the scales.
_FIRST_WALK = 10
# The chance at each step that the first walks begin again. A poor policy would take them far away.
_FIRST_RESTARTS = 0.15
# That chance falls by a factor of e in this share of the steps.
_SHORT_WALKS = 0.12
# The gradient steps of an iteration.
_GRADIENT_STEPS = 4
# Those of an iteration that imitates a baseline.
_IMITATING_STEPS = 40
# A change of an amount, as a share of its unit.
_SPACING = 0.05
# The noise of the walks at the start, in units. It falls with the learning rate.
_NOISE = 0.1
_LEAST_NOISE = 0.3  # As a share of that.
# The share of the learning rate that the value network keeps.
_LEAST_VALUE_RATE = 0.2
# A slope counts as at most this many typical ones.
_STEEPEST = 10.0
# The most that an error in a change counts, beside one in the level of the values.
_MOST_WEIGHT = 1e3
# The slope, as a share of a typical one, that pulls back a ξ that is one unit outside the limits.
_PULL = 0.3
# The learning rate is this many times the share of the steps that is left, up to its full size.
_DECAY = 1.5
# The share of the learning rate that is left at the end.
_LEAST_RATE = 0.01
# The weight of an iteration in the running scales.
_SCALE_RATE = 0.02
# An amount's unit is at least this share of half its range.
_LEAST_UNIT = 0.005
# The steps of a rollout. Longer ones add more noise than they take bias from the value network.
_LENGTH = 8
# A typical slope moves the amounts by this many units, in answer to other multipliers.
_RESPONSE = 0.1
_RECENT = 16  # States that the history's breach is taken at.


class _Scales(NamedTuple):
    """Running means."""

    inputs: Floats  # (width,)
    variances: Floats  # (width,) Of the inputs.
    amounts: Floats  # (d,) Of the squared distance from doing nothing.
    slopes: Floats  # (d,) Of the Lagrangian's squared slopes.
    cost_slopes: Floats  # (budgets, d)
    values: Floats  # (heads,) The variance of the returns.
    errors: Floats  # (2, heads) The values' squared errors: in a state's own line, and in a change.


class SlopeEstimator(Estimator):
    """The dual's step is taken inside the estimate, as gradient steps of the network for ξ."""

    problem: AmountProblem
    sampler: SlopeSampler
    saved = ("updates",)

    def __init__(self, settings: RolloutSettings, sampler: SlopeSampler) -> None:
        super().__init__(sampler)
        self.rollout = settings
        self.settings = settings.network if isinstance(settings.network, Network) else _NETWORK
        space = self.problem.spaces.actions.space
        d = len(space.low)
        width = self.problem.width
        budgets = len(self.problem.objective.budgets)
        self._half_range = np.maximum((space.high - space.low) / 2, 1e-12)
        self._nothing = np.clip(0.0, space.low, space.high)
        groups = np.where(self.problem.groups < 0, d + np.arange(d), self.problem.groups)
        self._groups = np.unique(groups, return_inverse=True)[1]
        first = (self._nothing + space.low + self._half_range) / 2
        hidden = self.settings.hidden
        self.xi = Perceptron.constant(width, hidden, first, self._half_range, 2 * sampler.seed)
        heads = np.zeros(1 + budgets)
        self.values = Perceptron.constant(width, hidden, heads, 1 + heads, 2 * sampler.seed + 1)
        self.optimizers = Adam(), Adam()
        self.scales = _Scales(
            inputs=np.zeros(width),
            variances=np.zeros(width),
            amounts=np.zeros(d),
            slopes=np.zeros(d),
            cost_slopes=np.zeros((budgets, d)),
            values=np.zeros(1 + budgets),
            errors=np.zeros((2, 1 + budgets)),
        )
        self.updates = 0  # The iterations that have measured slopes.
        self.zero_q = self._q(np.zeros(budgets))

    @property
    def limits(self) -> DefaultLimits:  # type: ignore[override]
        return DefaultLimits(self.sampler.default_timesteps)

    def estimate(
        self, policy: AmountPolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        counter = self.counter
        total = counter.limit
        if total == math.inf:
            total = max(self.limits.timesteps, 2 * counter.steps)
        rate = min(max(_DECAY * (1 - counter.steps / total), _LEAST_RATE), 1.0)
        directions = min(len(self._nothing), _MOST_DIRECTIONS)
        length = self.rollout.horizon or min(_LENGTH, math.ceil(self.problem.planning_horizon))
        imitates = isinstance(policy, AmountBaseline)
        each = 0 if imitates else (1 + directions) * length
        with one_blas_thread():
            cost_runs = self.sampler.measure_costs(policy, total)
            self.sampler.noise = _NOISE * max(rate, _LEAST_NOISE) * self.xi.unit
            self.sampler.least_restarts = _FIRST_RESTARTS * math.exp(
                -counter.steps / total / _SHORT_WALKS
            )
            states, rewards = self._walk(policy, total, (1 + directions) * length, each)
            batch = self.problem.batch_of_values(states.values, states.masks)
            rng = np.random.default_rng([self.sampler.seed, counter.steps])
            details: dict[str, Any] = {"horizon": length, "states": len(states)}
            if isinstance(policy, AmountBaseline):
                self._imitate(policy, batch, rng)
            else:
                limits = batch.oracle.limits  # type: ignore[attr-defined]
                spacing = self._spacing
                amounts = varied(
                    limits, limits.nearest(policy.q(batch.inputs)), spacing, directions, rng
                )
                rolled = self.sampler.roll_lines(policy, states, amounts, length)
                with uninterrupted():
                    self._rescale(batch, amounts[0])
                    self._learn(batch, amounts, spacing, rolled, lagrangian.multipliers, rate, rng)
            recent = states[:_RECENT]
            self.problem.recent = self.problem.batch_of_values(recent.values, recent.masks)
            v = self.values(self.problem.recent.inputs) @ np.append(1.0, -lagrangian.multipliers)
            value = float(self.values(self._starts)[:, 0].mean())
        clock = self.problem.clock
        details["reward"] = clock.reward if clock.average else float(rewards[:, 0].mean())
        value = clock.rate if clock.average else value
        q = self._q(lagrangian.multipliers)
        return Estimate(q, v, value, details=details, cost_runs=cost_runs)

    def warning(self) -> str | None:
        if self.updates and not self.scales.slopes.any():
            return (
                f"no small change of an amount made any difference in {self.counter.steps:,} "
                "steps, so nothing was learned; if the reward only jumps, list the actions instead"
            )
        return None

    def state(self) -> State:
        return super().state() | {
            "xi": self.xi.state(),
            "values": self.values.state(),
            "optimizers": list(map(vars, self.optimizers)),
            "scales": self.scales._asdict(),
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.xi = self.xi.restored(state["xi"])
        self.values = self.values.restored(state["values"])
        self.optimizers = Adam(**state["optimizers"][0]), Adam(**state["optimizers"][1])
        self.scales = _Scales(**state["scales"])

    @property
    def _starts(self) -> Floats:
        """The inputs of some first states, for the history's value."""
        simulation = self.sampler.simulation
        with simulation.running():
            n = _STATES[0] * 4 if isinstance(simulation, FunctionSimulation) else 2
            return self.problem.encoder.encode(simulation.start(n, self.sampler.seed).values)

    @property
    def _spacing(self) -> Floats:
        spacing = _SPACING * self._by_group(self.xi.unit)
        return (
            np.maximum(spacing.round(), 1) if self.problem.spaces.actions.space.integer else spacing
        )

    @property
    def _typical_slopes(self) -> Floats:
        typical = np.sqrt(self._by_group(self.scales.slopes))
        return np.where(typical > 0, typical, 1.0)

    def _by_group(self, values: Floats) -> Floats:
        """The mean over each sum's amounts. They trade against each other, so they share scales."""
        return (np.bincount(self._groups, values) / np.bincount(self._groups))[self._groups]

    def _q(self, multipliers: Floats) -> AmountQ:
        step = _RESPONSE * self._by_group(self.xi.unit) / self._typical_slopes
        return AmountQ(self.xi, multipliers, multipliers, -step * self.scales.cost_slopes)

    def _walk(
        self, policy: AmountPolicy, total: float, usual: int, each: int
    ) -> tuple[StateBatch, Floats]:
        """The iteration's states. The rollouts take ``each`` steps for one, and ``usual`` later."""
        counter = self.counter
        counter.on_progress()
        steps = _WALK if self.sampler.chains else _FIRST_WALK
        wanted = int(np.clip(total / _ITERATIONS / (usual + _WALK), *_STATES))
        if wanted * (each + steps) > counter.left:
            raise StepLimitReached
        return self.sampler.walk(policy, wanted, steps, wanted * (1 if each else steps))

    def _averaged(self, **latest: Floats) -> None:
        """Take an iteration's figures into the running scales."""
        share = max(_SCALE_RATE, 1 / (1 + self.optimizers[0].steps / _GRADIENT_STEPS))
        old = self.scales._asdict()
        new = {
            name: old[name] + (share if old[name].any() else 1.0) * (x - old[name])
            for name, x in latest.items()
        }
        self.scales = self.scales._replace(**new)

    def _rescale(self, batch: Batch, amounts: Floats) -> None:
        """The scales follow the policy's states and amounts. Neither network changes by that."""
        self._averaged(inputs=batch.inputs.mean(axis=0, dtype=float))
        self._averaged(
            variances=np.mean((batch.inputs - self.scales.inputs) ** 2, axis=0),
            amounts=np.mean((amounts - self._nothing) ** 2, axis=0),
        )
        std = np.sqrt(self.scales.variances)
        is_first = not self.optimizers[0].steps
        if is_first:
            std = np.where(std > 0, std, np.median(std[std > 0]) if std.any() else 1.0)
            self.scales = self.scales._replace(variances=std**2)
            self.xi = replace(self.xi, mean=self.scales.inputs, std=std)
            self.values = replace(self.values, mean=self.scales.inputs, std=std)
        # An entry that has stopped varying keeps its scale, since it may vary again.
        std = np.where(batch.inputs.std(axis=0) > 1e-3 * self.xi.std, std, self.xi.std)
        half = self._half_range
        unit = np.clip(2 * np.sqrt(self.scales.amounts), _LEAST_UNIT * half, half)
        if self.problem.spaces.actions.space.integer:
            unit = np.maximum(unit, np.minimum(half, 2.0))
        self.xi = self.xi.rescaled(self.scales.inputs, std, unit)

    def _imitate(self, baseline: AmountBaseline, batch: Batch, rng: np.random.Generator) -> None:
        amounts = baseline.at(batch).policy
        with uninterrupted():
            self._rescale(batch, amounts)
            unit = self.xi.unit
            size = self.settings.batch_size
            batches = [
                (batch.inputs[rows], lambda xi, rows=rows: (xi - amounts[rows]) / unit / size)
                for rows in rng.integers(len(amounts), size=(_IMITATING_STEPS, size))
            ]
            self.xi = self.optimizers[0].trained(self.xi, batches, self.settings.learning_rate)

    def _learn(
        self,
        batch: Batch,
        amounts: Floats,
        spacing: Floats,
        rolled: Rolled,
        multipliers: Floats,
        rate: float,
        rng: np.random.Generator,
    ) -> None:
        lines, n, width = rolled.last.shape
        last = self.values(rolled.last.reshape(-1, width)).reshape(lines, n, -1)
        returns = rolled.later + rolled.discounts[..., None] * last
        q = rolled.rewards + rolled.first_discounts[..., None] * returns
        slopes = slopes_of(amounts, q, spacing)
        ascent = slopes[:, 0] - multipliers @ slopes[:, 1:]
        self._averaged(slopes=np.mean(ascent**2, axis=0), cost_slopes=slopes[:, 1:].mean(axis=0))
        parts = np.array_split(rng.permutation(n), _GRADIENT_STEPS)
        learning_rate = rate * self.settings.learning_rate
        self._train_values(
            rolled, returns, parts, max(rate, _LEAST_VALUE_RATE) * self.settings.learning_rate
        )
        self._train_xi(batch, ascent, parts, learning_rate)
        self.updates += 1

    def _train_xi(self, batch: Batch, ascent: Floats, parts: list[Any], rate: float) -> None:
        """Follow the slopes, with a weak pull that keeps ξ from drifting far outside the limits."""
        tables = batch.oracle.limits.tables  # type: ignore[attr-defined]
        shared_unit = self._by_group(self.xi.unit)
        scaled = np.clip(ascent / self._typical_slopes, -_STEEPEST, _STEEPEST)
        weights = self.xi.unit / shared_unit

        def derivative(rows: Any) -> Any:
            limits = self.problem.spaces.actions.limits(tables[rows], len(rows))

            def of(xi: Floats) -> Floats:
                outside = (xi - limits.nearest(xi)) / shared_unit
                return weights * (_PULL * outside - scaled[rows]) / len(rows)

            return of

        batches = [(batch.inputs[rows], derivative(rows)) for rows in parts]
        self.xi = self.optimizers[0].trained(self.xi, batches, rate)

    def _train_values(self, rolled: Rolled, returns: Floats, parts: list[Any], rate: float) -> None:
        """On the states after the first step. Each kind of error counts by its precision.

        The differences between a state's lines have far less noise than their level, and they are
        what the slopes are made of.
        """
        alive = (rolled.first_discounts > 0)[..., None]
        if not alive[0].any():
            return
        lines, _, width = rolled.first.shape
        own = returns[0][alive[0, :, 0]]
        self._averaged(values=own.var(axis=0))
        unit = np.sqrt(np.where(self.scales.values > 0, self.scales.values, self.values.unit**2))
        if not self.optimizers[1].steps:
            self.values = replace(self.values, unit=unit)
        model = self.values.rescaled(self.xi.mean, self.xi.std, unit)
        level = (own - model(rolled.first[0][alive[0, :, 0]])).mean(axis=0)
        model = replace(model, offset=model.offset + level)
        squares = []

        def derivative(rows: Any) -> Any:
            def of(values: Floats) -> Floats:
                errors = (
                    alive[:, rows]
                    * (values.reshape(lines, len(rows), -1) - returns[:, rows])
                    / unit
                )
                common = errors[0]
                changes = (errors[1:] - common) * (alive[1:, rows] & alive[0, rows])
                squares.append([np.mean(common**2, axis=0), np.mean(changes**2, axis=(0, 1))])
                typical = self.scales.errors if self.scales.errors.any() else np.array(squares[-1])
                weight = np.clip(typical[0] / np.maximum(typical[1], 1e-12), 1.0, _MOST_WEIGHT)
                first = common - weight * changes.sum(axis=0)
                slope = np.concatenate([first[None], weight * changes]) / np.sqrt(weight)
                return slope.reshape(values.shape) / len(values)

            return of

        batches = [(rolled.first[:, rows].reshape(-1, width), derivative(rows)) for rows in parts]
        self.values = self.optimizers[1].trained(model, batches, rate)
        self._averaged(errors=np.mean(squares, axis=0))
