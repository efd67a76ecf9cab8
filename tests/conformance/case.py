"""What each feature value means: how a case builds its source, rule, budget and policy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conformance.machine import (
    BROKEN,
    COSTS,
    FORCE,
    PUSH,
    REST,
    STATES,
    WORN,
    Machine,
    always,
)
from conformance.sources import (
    IN_ORDER,
    NUMBERS,
    WORDS,
    AsAmounts,
    AsAmountsPerRow,
    AsAmountsWithFixedCost,
    AsCandidates,
    AsChoiceWithAmounts,
    AsWeightedAmounts,
    ByComponent,
    ByPart,
    Listed,
    simulator,
)
from gpmd_agent import GPMD, Budget, Tree, fit, solve
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Avoid, Bounds, Entropy, Forbid

SMALL = Network(
    hidden=(16,), warm_up=100, batch_size=64, learning_rate=0.01, train_freq=32, gradient_steps=2
)
ON_LOGS = Network(hidden=(16,), batch_size=256, learning_rate=0.02)


def solved(case):
    return solve(case.env(), case.regularizer, **case.settings)


def agent(evaluator, steps=None):
    def learn(case):
        return GPMD(
            case.env(),
            case.regularizer,
            **case.settings,
            **case.clock,
            evaluator=evaluator,
            memory=1 if case.memory else None,
            baseline=case.resting,
            seed=case.seed,
        ).learn(case.steps or steps)

    return learn


def fitted(network):
    def learn(case):
        log = WORDS.log(case.machine)
        how = {"network": network, "bandit": case.machine.single, "seed": case.seed}
        return fit(log, case.regularizer, **case.settings, **how)

    return learn


# Each learner's source, and the function that finds its policy.
LEARNERS = {
    "solve": ("model", solved),
    "exact": ("model", agent("exact")),
    "rollout_model": ("model", agent(Rollout(network=False), 20_000)),
    "rollout_table": ("simulator", agent(Rollout(network=False), 20_000)),
    "rollout_network": ("simulator", agent(Rollout(network=SMALL), 16_000)),
    "replay": ("model", agent("replay", 4000)),
    "trajectory": ("model", agent("trajectory", 8000)),
    "network": ("model", agent(SMALL, 4000)),
    "fit_table": ("log", fitted(False)),
    "fit_network": ("log", fitted(ON_LOGS)),
    "bandit": ("log", fitted(None)),
}

ACTIONS = {
    "listed": Listed(),
    "components": ByComponent(),
    "whole_amounts": AsAmounts(integer=True),
    "continuous_amounts": AsAmounts(integer=False),
    "candidates": AsCandidates(),
}
# These share the learner of "continuous_amounts". So each has a few cases of its own in
# ``test_pairs.EXTRA``, and is not paired with every value of the other features.
MORE_AMOUNTS = {
    "weighted_amounts": AsWeightedAmounts(integer=False),
    "amounts_per_row": AsAmountsPerRow(integer=False),
    "choice_with_amounts": AsChoiceWithAmounts(),
    "amounts_with_fixed_cost": AsAmountsWithFixedCost(integer=False),
}
# Only rollouts with a network take these part by part, so they too have cases of their own.
MORE_COMPONENTS = {"parts": ByPart()}


def forbid_row(case):
    return Forbid(case.kind.row([False, False, True], False))


def forbid_pair(case):
    return Forbid({(case.names.states[WORN], case.names.actions[FORCE]): True})


def forbid_function(case):
    return Forbid(lambda seen: case.kind.row([False, False, case.is_worn(seen)], False))


def avoid(case):
    return Avoid([case.names.states[BROKEN]], model=case.names.model(case.machine))


# Each rule's regularizer, and the cap that it puts on forcing in each state.
RULES = {
    "none": (lambda case: None, [1, 1, 1, 1]),
    "row": (forbid_row, [0, 0, 0, 0]),
    "pair": (forbid_pair, [1, 1, 0, 1]),
    "function": (forbid_function, [1, 1, 0, 1]),
    "caps": (lambda case: Bounds(upper=case.kind.row([1, 1, 0.3], 1)), [0.3] * 4),
    "avoid": (avoid, [0, 0, 0, 1]),
    "penalty": (lambda case: Entropy(), [1, 1, 1, 1]),
}

FEATURES = {
    "learner": tuple(LEARNERS),
    "action": tuple(ACTIONS),
    "rule": tuple(RULES),
    "budget": ("none", "as_reward", "per_episode", "per_step", "per_time"),
    "objective": ("discount", "total", "average"),
    "masks": (False, True),
    "durations": (False, True),
    "memory": (False, True),
    "baseline": (False, True),
}


@dataclass(frozen=True)
class Case:
    """One value of each feature in ``FEATURES``, and the arguments that they come to."""

    learner: str
    action: str = "listed"
    rule: str = "none"
    budget: str = "none"
    objective: str = "discount"
    masks: bool = False
    durations: bool = False
    memory: bool = False
    baseline: bool = False
    seed: int = 0
    steps: int | None = None  # In place of the learner's own number of steps.

    def learn(self):
        return LEARNERS[self.learner][1](self)

    @cached_property
    def machine(self):
        return Machine(self.objective, self.durations, self.masks, self.learner == "bandit")

    @property
    def kind(self):
        return (ACTIONS | MORE_AMOUNTS | MORE_COMPONENTS)[self.action]

    @property
    def source(self):
        return LEARNERS[self.learner][0] if self.fits_a_model else "simulator"

    @property
    def fits_a_model(self):
        """A model lists its actions, and takes no policy with a memory."""
        return self.action == "listed" and not self.memory

    @property
    def names(self):
        return NUMBERS if self.source == "simulator" else WORDS

    def env(self, order=IN_ORDER):
        if self.source == "simulator":
            return simulator(self.machine, self.kind, self.caps)
        return WORDS.env(self.machine, order)

    def observations(self, states=STATES):
        """What the policy takes in these states: a log's labels, or the environment's values."""
        if self.source == "log":
            return [WORDS.states[state] for state in states]
        return self.kind.observe(states)

    def is_worn(self, observation):
        if self.source == "log":
            return observation == WORDS.states[WORN]
        return bool(self.kind.states(observation) == WORN)

    def restrictions(self, states=STATES):
        """The masks or the limits in these states, as arguments of ``predict``."""
        allowed = self.kind.allowed(self.machine.available[states]).items()
        return {f"action_{name}": x for name, x in allowed if self.masks or name == "limits"}

    @cached_property
    def regularizer(self):
        return RULES[self.rule][0](self)

    @property
    def caps(self):
        """(S, A) The most probability that the rule and the masks allow each move."""
        caps = np.ones((4, 3))
        caps[:, FORCE] = RULES[self.rule][1]
        return caps * self.machine.available

    @property
    def per(self):
        return self.budget.removeprefix("per_") if self.budget.startswith("per_") else None

    @cached_property
    def limit(self):
        """Half of what always pushing spends. The best policy without a budget spends more.

        A network needs many steps to settle on a limit, above all on a long-run mean. Unless the
        case gives it those ``steps``, its limit is above what any policy spends. The cost that it
        reports is then still compared with the truth.
        """
        pushing = self.machine.exact(always(PUSH)).sum(COSTS, self.per)
        in_long_run = self.per in ("step", "time") or self.objective == "average"
        is_slow = self.learner == "network" or (self.learner == "rollout_network" and in_long_run)
        return 5 * pushing if is_slow and not self.steps else pushing / 2

    def budgets_of(self, cost):
        return [] if self.budget == "none" else [Budget(cost, self.limit, self.per)]

    @cached_property
    def budgets(self):
        if self.source == "simulator":
            return self.budgets_of("cost")
        return self.budgets_of(lambda seen: COSTS[WORN] * self.is_worn(seen))

    @cached_property
    def model_budgets(self):
        """The same budgets for a model, which has no ``info``."""
        if self.source == "simulator":
            return self.budgets_of(NUMBERS.by_pair(COSTS))
        return self.budgets

    @property
    def criterion(self):
        return {"average": True} if self.objective == "average" else {"gamma": self.machine.gamma}

    @property
    def clock(self):
        """The argument that names an environment's durations. A model has its own."""
        return {"duration": "duration"} if self.durations else {}

    @property
    def settings(self):
        tau = 0.1 if self.rule == "penalty" else None
        return {"tau": tau, "budgets": self.budgets, **self.criterion}

    def code_for(self, policy):
        """The arguments of ``load`` for the functions that a saved file cannot hold.

        A tree for a model's or a table's states holds the answers of the rule, and needs no code.
        """
        has_answers = isinstance(policy, Tree) and self.source != "simulator"
        is_needed = self.rule == "function" and (self.learner == "fit_network" or not has_answers)
        return {"regularizer": self.regularizer if is_needed else None, "baseline": self.resting}

    @cached_property
    def resting(self):
        """The baseline, if the case has one. It always rests, and so earns nothing."""
        return (lambda seen: self.kind.action(REST)) if self.baseline else None
