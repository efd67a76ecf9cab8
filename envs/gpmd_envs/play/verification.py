"""Checks a transition table against real steps, because wrappers and options can invalidate it.

The check uses the table to compute exploration policies that seek out the transitions not observed
yet. It can therefore reach a distant goal that random actions would miss. A test on finitely many
steps can still miss a rare difference.
"""

import math
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from scipy import special

from gpmd_envs.models.model import Model, pair_name
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.linear import lookahead
from gpmd_envs.play.collector import Collector
from gpmd_envs.play.native import native_adapter

# The number of exploration policies that are planned and played, one after another.
_PLANS = 80
# The number of real steps that each exploration policy takes.
_STEPS_PER_PLAN = 100
_FALSE_ALARM = 1e-9  # The probability of rejecting a correct transition table.


def verify(env: gym.Env, mdp: Model, states: range, actions: range) -> None:
    """Raise ``ValueError`` if ``env`` does something that ``mdp`` rules out or makes unlikely."""
    seen = np.zeros(mdp.outcomes.successors.size)
    rng = np.random.default_rng(0)
    novelty = np.zeros(mdp.n_states)
    collector = Collector(native_adapter(env))
    collector.on_reset = lambda observation: _check_start(env, mdp, states, observation[0])
    collector.reset(0)

    def act(observations: list[Any]) -> list[int]:
        state = int(observations[0][0]) - states.start
        if rng.random() < 0.1:
            return [actions[rng.choice(np.flatnonzero(mdp.available[state]))]]
        return [actions[plan[state]]]

    for _ in range(_PLANS):
        plan, novelty = _plan(mdp, seen, novelty, rng)
        for step in collector.collect(act, _STEPS_PER_PLAN):
            seen[_outcome(env, mdp, states, actions, step, rng)] += 1
    evidence = _evidence_against(mdp, seen)
    # Each state-action pair's Bayes factor is an e-value, and so are their mean and their product.
    # The mean, which is at least the maximum divided by the count, detects a single wrong pair. The
    # product detects a small error in many pairs.
    if max(evidence.sum(), evidence.max() - math.log(evidence.size)) > -math.log(_FALSE_ALARM):
        name = pair_name(mdp, int(evidence.argmax()))
        _refuse(
            env,
            f"the observed frequencies of the outcomes of {name} differ from the probabilities in "
            "the table",
        )


def _check_start(env: gym.Env, mdp: Model, states: range, observation: Any) -> None:
    if int(observation) not in states or not mdp.initial[int(observation) - states.start]:
        _refuse(
            env, f"an episode began in state {observation}, which is not a start state in the table"
        )


def _outcome(
    env: gym.Env, mdp: Model, states: range, actions: range, step: Any, rng: np.random.Generator
) -> int:
    """Return the index of the outcome in the transition table that matches a real step.

    An outcome is a next state with its reward and its termination flag. If several outcomes match,
    one of them is drawn in proportion to its probability.
    """
    pair = states.index(int(step.observation[0])) * mdp.n_actions + actions.index(step.action)
    reached = step.next_observation[0]
    matches = _matches(mdp, pair, int(reached) - states.start, step.reward, step.terminated)
    if not matches.size:
        _refuse(
            env,
            f"in {pair_name(mdp, pair)}, a real step gave next state {reached}, reward "
            f"{step.reward} and terminated={step.terminated}, which the table does not list",
        )
    weights = mdp.outcomes.probabilities[matches]
    return matches[0] if matches.size == 1 else rng.choice(matches, p=weights / weights.sum())


def _plan(
    mdp: Model, seen: Floats, novelty: Floats, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Run value iteration with a reward for rarely observed outcomes.

    ``seen`` counts how often each outcome was observed, and ``novelty`` holds the state values to
    start from. Returns the greedy action of each state, and the updated state values.
    """
    appeal = mdp.outcomes.total(mdp.outcomes.probabilities / (1 + seen) ** 2).reshape(mdp.shape)
    appeal = np.where(mdp.available, appeal * rng.uniform(0.9, 1, mdp.shape), -np.inf)
    for _ in range(min(50, 1 + 200_000 // seen.size)):
        q = lookahead(mdp.dynamics, appeal, novelty, 0.95)
        novelty = q.max(axis=1)
    return q.argmax(axis=1), novelty


def _matches(mdp: Model, pair: int, successor: int, reward: float, terminated: bool) -> Ints:
    held = mdp.outcomes
    first, last = held.indptr[pair : pair + 2]
    found = first + np.flatnonzero(held.successors[first:last] == successor)
    listed = mdp.rewards.item(pair) if held.rewards is None else held.rewards[found]
    ends = mdp.dynamics.targets[found] == mdp.n_states
    return found[(ends == terminated) & (abs(listed - reward) <= 1e-6 * abs(listed) + 1e-12)]


def _evidence_against(mdp: Model, seen: Floats) -> Floats:
    """Return each state-action pair's log Bayes factor against the table's probabilities.

    The alternative hypothesis is a Dirichlet prior that is centred on the table's probabilities.
    """
    held = mdp.outcomes
    strength = 20.0
    prior = strength * held.probabilities
    each = (
        special.gammaln(seen + prior) - special.gammaln(prior) - seen * np.log(held.probabilities)
    )
    return held.total(each) + math.lgamma(strength) - special.gammaln(strength + held.total(seen))


def _refuse(env: gym.Env, finding: str) -> NoReturn:
    raise WrongTable(f"the table of {env} does not describe it: {finding}")


class WrongTable(ValueError):
    """An environment has a transition table, and its real steps disagree with it."""

    @property
    def finding(self) -> str:
        return self.args[0]

    def __str__(self) -> str:
        return (
            f"{self.finding}. A wrapper or an option changes the rewards, observations or "
            "transitions; remove it, or learn from steps with the 'replay' evaluator"
        )
