"""A machine with nine states, so small that a learned policy can be checked in every state."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from gpmd_agent import GPMD, solve
from gpmd_agent.evaluators import Rollout
from gpmd_agent.regularizers import Entropy
from gpmd_envs import Simulator, TabularMDP
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from scripts.problems.scored import Scored

SCRAPPED = 9
WEAR = Box(0, SCRAPPED, (1,), np.int64)
PRICES = np.array([0.0, 1.5, 5.0])  # Of running, servicing and replacing.
WEARING = 0.6  # The probability that running the machine adds to its wear.


def worn(wear: Any, action: Any, up: Any) -> tuple[Ints, Floats, Bools]:
    """A machine earns less as it wears. When it is scrapped, the episode ends."""
    following = np.choose(action, [wear + up, np.maximum(wear - 2, 0), 0 * wear])
    return following, 4 - 0.5 * wear - PRICES[action], following == SCRAPPED


def allowed(states: Any) -> Bools:
    """A service needs a wear of at least 2."""
    return states >= np.array([0, 2, 0])


def outcomes(wear: int, action: int) -> Iterator[tuple[float, int, float, bool]]:
    for up, chance in ((0, 1 - WEARING), (1, WEARING)):
        following, reward, ended = worn(np.array(wear), action, up)
        yield chance, 0 if ended else int(following), float(reward), bool(ended)


MODEL = TabularMDP.from_function(
    outcomes,
    dict.fromkeys(range(SCRAPPED), 1 / SCRAPPED),
    lambda wear: np.flatnonzero(allowed(wear)).tolist(),
)
STATES = np.array(MODEL.states)[:, None]


def probabilities(agent: GPMD) -> Floats:
    """Return the agent's policy, with the states and the actions in the order of ``MODEL``."""
    return agent.action_probabilities(STATES, allowed(STATES))[:, np.array(MODEL.actions)]


class Machine(Scored):
    """The machine with an entropy bonus. The score is the policy's largest error in any state."""

    best = 0.0

    def environment(self) -> Simulator:
        return Simulator(
            lambda n, rng: rng.integers(SCRAPPED, size=n),
            lambda states, actions, rng: worn(
                states[:, 0], actions, rng.random(len(states)) < WEARING
            ),
            WEAR,
            Discrete(3),
            masks=allowed,
        )

    def options(self) -> dict[str, Any]:
        # So small a problem would get a table by default.
        return self._objective() | {"evaluator": Rollout(network=True)}

    def figures(self, agent: GPMD) -> dict[str, float]:
        optimal = solve(MODEL, **self._objective()).policy
        return {"score": float(np.abs(probabilities(agent) - optimal).max())}

    def gap(self, score: float) -> float:
        return score

    def _objective(self) -> dict[str, Any]:
        return {"regularizer": Entropy(), "tau": 1.0, "gamma": 0.9}
