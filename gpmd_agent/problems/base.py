"""The base class of all problems."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.monitor import ShieldMonitor
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.simulation.simulator import is_simulator

# The assumed length of an episode, if there is no discount and no known bound on the length.
_UNDISCOUNTED_HORIZON = 100


def missing_masks(state: str, arguments: Sequence[str]) -> ValueError:
    """The error for a call of ``predict`` that lacks the named arguments for ``state``."""
    return ValueError(
        f"this policy does not know which actions {state} allows, so it needs "
        f"{' and '.join(f'{name}=' for name in arguments)}, as its environment gives them. An "
        "agent that is loaded with its Simulator gets them from the Simulator automatically. For "
        "evaluate and distill, pass a source that provides them"
    )


class Distribution(NamedTuple):
    """Action probabilities, their floors and their caps: (A,) for one state, or (n, A)."""

    p: Floats
    lower: Floats
    upper: Floats


class Problem(ABC):
    model: TabularMDP | None = None  # The model, if it is known and in memory.
    tag: ClassVar[str]  # Saved with an agent, so that loading knows which subclass to restore.
    fingerprint: int | None = None  # The model's checksum, which is kept even without the model.
    # The time limit of the environment's wrappers. A budget per episode is summed up to this limit.
    time_limit = math.inf
    ready = True  # False if nothing can be learned until ``attached`` is given the environment.
    masked = False  # Whether the environment has masks or limits, so that ``predict`` needs them.

    def __init__(self, spaces: Spaces, objective: Objective) -> None:
        self.spaces = spaces
        self.axes = spaces.axes
        self.objective = objective
        self.gamma = objective.gamma
        # Incremented whenever a new state is discovered or a state's action mask changes, so that
        # cached results can be recognized as out of date.
        self.revision = 0

    @property
    @abstractmethod
    def oracle(self) -> Oracle:
        """The solver of the regularized policy update, set up for a particular set of states.

        For a tabular policy, these are all its states. For a network, they are a few recent
        observations.
        """

    @property
    def horizon(self) -> float:
        """An upper bound on the expected discounted length of an episode."""
        return 1 / (1 - self.gamma) if self.gamma < 1 else math.inf

    @property
    def planning_horizon(self) -> float:
        """The horizon, or a guess where it is infinite."""
        return self.horizon if self.horizon < math.inf else _UNDISCOUNTED_HORIZON

    @cached_property
    def monitor(self) -> ShieldMonitor | None:
        """The checker of real steps against an ``Avoid`` rule, or None if there is no such rule."""
        return ShieldMonitor.of(self.objective.regularizer, self.spaces.observations)

    @property
    def pace(self) -> float:
        """The mean duration of a step."""
        return 1.0

    def sized_for(self, observation: object) -> "Problem":
        """Return a version of this problem that fits the size of ``observation``.

        Some observations have one row for each item, such as a candidate or a shop, and the number
        of items may differ from that in training. Any other problem returns itself. ``observation``
        may also be a batch of observations, or an observation space.
        """
        return self

    @property
    def mask_arguments(self) -> Sequence[str]:
        """The names of the arguments of ``predict`` that a ``masked`` problem needs."""
        return self.spaces.actions.asked_through

    def given_mask(self, masks: object, limits: object) -> Any:
        """Turn the ``action_masks`` and ``action_limits`` of ``predict`` into one argument."""
        return self.spaces.actions.given_mask(masks, limits)

    def lacks_mask(self, key: Hashable) -> bool:
        """Whether the caller must supply the mask or the limits for the observation ``key``."""
        return self.masked

    def note_mask(self, mask: bytes) -> None:
        """Record that the environment gave ``mask`` while the policy learned."""
        self.masked = self.masked or self.spaces.declared is None or 0 in mask

    def state(self) -> State:
        """Return the data of the problem that is saved with an agent."""
        return self.spaces.state()

    def attached(self, env: object, replaced: bool = False) -> "Problem":
        """Return the problem, ready to continue in ``env``. Raise an error if ``env`` does not fit.

        If ``replaced``, ``env`` may allow other actions than the previous environment did.
        """
        self.spaces = self.spaces.attached(env)
        # ``declared`` says whether the environment has a method that gives masks or limits. A
        # ``Simulator`` can give masks in no other way. Another environment may also put masks into
        # its ``info``, so a problem that needed masks before still needs them.
        self.masked = bool(self.spaces.declared) or (self.masked and not is_simulator(env))
        return self
