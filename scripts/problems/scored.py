"""The base class of problems that are scored by simulation, in a loop apart from the learner's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict

from gpmd_agent import GPMD
from gpmd_agent.actors.base import Stage
from gpmd_agent.actors.choosing import actor_of
from gpmd_envs import Simulator
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.simulation.simulator import FunctionSimulation

# A function from a batch of observations to a batch of actions.
Act = Callable[[Any], Any]
# Every policy is scored on the random numbers of this seed.
SCORING_SEED = 12345


class Scored(ABC):
    """A problem with the figures that a learned policy is compared with.

    Attributes:
        best: The best known score.
        rule: The score of the usual rule of thumb, or None if no such figure is known.
        is_cost: Whether a lower score is better.
    """

    best: float
    rule: float | None = None
    is_cost = True

    @abstractmethod
    def environment(self) -> gym.Env:
        """Return the environment or the simulator to learn from."""

    def options(self) -> dict[str, Any]:
        """Return the arguments of ``GPMD`` that state the objective. They tune nothing."""
        return {"average": True}

    @abstractmethod
    def figures(self, agent: GPMD) -> dict[str, float]:
        """Return the agent's ``score``, and any further figures that the problem reports."""

    def gap(self, score: float) -> float:
        """Return how much worse ``score`` is than the best known score, as a share of the best."""
        return (score / self.best - 1) * (1 if self.is_cost else -1)


class Simulated(Scored):
    """A problem whose dynamics work on batches of states.

    The score is the long-run cost of a step, or the discounted cost if the options have a
    ``gamma``.

    Attributes:
        runs: The number of runs that a score averages over.
        length: The number of steps in each run.
        burn_in: The number of first steps that a long-run cost leaves out.
        deterministic: Whether the agent is scored on its likeliest actions.
        has_long_scoring: Whether a score takes too many decisions to ask ``predict`` for them.
    """

    runs, length, burn_in = 1000, 500, 100
    deterministic = True
    has_long_scoring = False
    # A subclass defines these functions of ``Simulator`` if it needs them.
    masks: Any = None
    limits: Any = None
    observe: Any = None

    @abstractmethod
    def action_space(self) -> gym.Space:
        """Return the space of the actions."""

    @abstractmethod
    def start(self, n: int, rng: np.random.Generator) -> Any:
        """Draw ``n`` first states."""

    @abstractmethod
    def step(self, states: Any, actions: Any, rng: np.random.Generator) -> tuple[Any, ...]:
        """Return the next states and the rewards, and optionally the endings and the costs."""

    def observation_space(self) -> gym.Space:
        """Return a space with the shape of the observations, and no bounds."""

        def unbounded(batch: Floats) -> Box:
            return Box(-np.inf, np.inf, batch.shape[1:], np.float64)

        first = self._seen(self.start(1, np.random.default_rng(0)))
        if isinstance(first, dict):
            return Dict({name: unbounded(part) for name, part in first.items()})
        return unbounded(first)

    def environment(self) -> Simulator:
        spaces = self.observation_space(), self.action_space()
        return Simulator(
            self.start,
            self.step,
            *spaces,
            masks=self.masks,
            limits=self.limits,
            observe=self.observe,
        )

    def figures(self, agent: GPMD) -> dict[str, float]:
        return {"score": self.cost(self.acting(agent))}

    def acting(self, agent: GPMD) -> Act:
        """Return the agent's policy for one batch of runs, whose memory it keeps between calls."""
        if self.has_long_scoring:
            return self._through_actor(agent)
        memory = None

        def act(seen: Any) -> Any:
            nonlocal memory
            limits = self.limits(seen) if self.limits else None
            actions, memory = agent.predict(
                seen, memory, deterministic=self.deterministic, action_limits=limits
            )
            return actions

        return act

    def cost(self, act: Act) -> float:
        """Return the simulated cost of a policy."""
        rng = np.random.default_rng(SCORING_SEED)
        states = self.start(self.runs, rng)
        costs = np.empty(self.length)
        for t in range(self.length):
            states, rewards, *_ = self.step(states, act(self._seen(states)), rng)
            costs[t] = -rewards.mean()
        gamma = self.options().get("gamma")
        if gamma is None:
            return float(costs[self.burn_in :].mean())
        return float(costs @ gamma ** np.arange(self.length))

    def _through_actor(self, agent: GPMD) -> Act:
        """Return the policy of an agent without memory, bypassing the checks of ``predict``."""
        actor = actor_of(agent, self.deterministic)
        actor.enter(Stage(None, self.observation_space(), self.action_space()))
        actor.seed(SCORING_SEED)
        # The simulation lays the masks out for the actor, by part or by whole action.
        simulation = FunctionSimulation(self.environment(), actor.actions)
        return lambda seen: actor.act_on_batch(
            simulation.with_masks(seen), np.zeros(len(seen), np.int64)
        )

    def _seen(self, states: Any) -> Any:
        return self.observe(states) if self.observe else states


def stock_cost(stock: Floats, penalty: float) -> Floats:
    """Return the cost of a stock, at 1 for a unit on hand and ``penalty`` for a unit short."""
    return np.maximum(stock, -penalty * stock)


def require_within(amounts: Floats, limits: Floats | float) -> None:
    """Raise ``ValueError`` if a policy's amounts exceed their limits by more than rounding."""
    excess = np.max(amounts - limits)
    if not excess <= 1e-3:
        raise ValueError(f"the policy exceeded a limit by {excess:g}")
