"""The end-component quotient, in which no policy can stay in a zero-reward loop by accident.

Within an end component, a policy can reach any state for free. All of the component's states
therefore have the same value, which is the value of the best exit or of staying forever. In the
quotient, the component's states form a chain. Every transition into the component leads to the
chain's first state. An action that stays in the component leads to the chain's next state, or ends
the episode if the state is the last.
"""

from dataclasses import replace

import numpy as np

from gpmd_agent.algorithms.criteria.shortest_path import shortest_path
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.models.graph import Graph
from gpmd_envs.models.views import redirected
from gpmd_envs.numerics.arrays import Bools, Floats, Ints


class Quotient:
    def __init__(
        self,
        problem: ModelProblem,
        labels: Ints,
        inner: Bools,
        rest: Floats,
        stay_is_loop: bool = False,
    ) -> None:
        """Build the quotient, and store it in ``self.problem``.

        Args:
            problem: The original problem.
            labels: (S,) Each state's end component, or a negative number if it is in none.
            inner: (S, A) The state-action pairs that stay within their end component.
            rest: (S,) The reward for staying in each state's component.
            stay_is_loop: Whether the chain's last state leads back to its first, so that ``rest``
                is earned on every lap. Otherwise ``rest`` is earned once, and the episode ends.
        """
        mdp = problem.mdp
        terms = problem.oracle.terms
        members = np.flatnonzero(labels >= 0)
        self.source = problem
        self.inner = inner
        self.queue = members[np.argsort(labels[members], kind="stable")]
        _, firsts, self._group = np.unique(
            labels[self.queue], return_index=True, return_inverse=True
        )
        self.head = np.arange(mdp.n_states + 1)
        following = np.full(mdp.n_states, mdp.n_states)
        self.head[self.queue] = self.queue[firsts][self._group]
        same_component = self._group[1:] == self._group[:-1]
        following[self.queue[:-1][same_component]] = self.queue[1:][same_component]
        pair = mdp.outcomes.pairs
        last = following == mdp.n_states
        if stay_is_loop:
            following = np.where(last, self.head[:-1], following)
        targets = np.where(
            inner.ravel()[pair], following[pair // mdp.n_actions], self.head[mdp.dynamics.targets]
        )
        rewards = np.where(inner, (rest * last)[:, None], problem.rewards)
        # A cap on an exit's probability does not matter inside an end component, because a policy
        # can retry until it takes that exit. So the quotient drops the caps and floors there.
        inside = (labels >= 0)[:, None]
        allowed = Graph(mdp.dynamics, problem.oracle.lower, problem.oracle.upper).allowed
        lower = np.where(inside, 0.0, terms.lower)
        upper = np.where(inside, allowed, terms.upper)
        view = redirected(mdp, targets)
        view.initial = np.bincount(self.head[:-1], mdp.initial, mdp.n_states).astype(float)
        self.problem = problem.variant(rewards, replace(terms, lower=lower, upper=upper), mdp=view)

    def lifted(self, policy: Floats) -> Floats:
        """Convert a policy of the quotient into a policy of the original problem.

        In each end component, the result takes the fastest way to the exit that ``policy`` chose.
        If ``policy`` chose no exit, the result stays in the component.
        """
        source = self.source
        inner = self.inner
        mdp = self.source.mdp
        leaving = np.flatnonzero(((policy * ~inner).sum(axis=1) > 0)[self.queue])
        groups, firsts = np.unique(self._group[leaving], return_index=True)
        states = self.queue[leaving[firsts]]
        exits = np.zeros(inner.shape, bool)
        exits[states, (policy * ~inner)[states].argmax(axis=1)] = True
        inside = inner.any(axis=1, keepdims=True)
        oracle = source.oracle
        rules = Terms(lower=np.array(oracle.lower), upper=oracle.upper * (inner | exits | ~inside))
        moving = np.isin(np.arange(mdp.n_states), self.queue[np.isin(self._group, groups)])
        ends = (exits | ~moving[:, None]).ravel()[mdp.outcomes.pairs]
        view = redirected(mdp, np.where(ends, mdp.n_states, mdp.dynamics.targets))
        view.initial = np.full(mdp.n_states, 1 / mdp.n_states)
        fastest_exit = source.variant(
            np.where(moving[:, None] & mdp.available, -1.0, 0.0), rules, mdp=view
        )
        steps = Graph(
            view.dynamics, fastest_exit.oracle.lower, fastest_exit.oracle.upper
        ).surely_ending()[1]
        return np.where(inside, shortest_path(fastest_exit, 0.0, 1e-3, steps).choice.policy, policy)
