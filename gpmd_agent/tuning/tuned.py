"""``TunedRule``: the result of ``tune``."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.actors.base import Stage
from gpmd_agent.actors.choosing import Playable
from gpmd_agent.policies.found import FoundPolicy
from gpmd_agent.problems.budget import Budget, described_budgets, restored_budgets, tied
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.matching import Matching
from gpmd_agent.problems.spaces import axes_of_env, axes_to_match
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.wording import aligned
from gpmd_agent.tuning.actors import Rule, RuleActor, require_takes, value_in_words
from gpmd_agent.tuning.home import Home
from gpmd_envs.checks import require_count
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.batches import each_array


class TunedRule(FoundPolicy, Playable):
    """The user's rule with its best parameters, as ``tune`` and ``load`` return it.

    A tuned rule can be scored by ``evaluate``, and be the ``baseline`` of ``GPMD``, ``evaluate`` or
    ``distill``. Printing it gives its parameters and its evaluation. ``save`` writes the parameters
    but not the rule, since a file holds no code, so open the file with ``load(path, rule=rule)``.

    Attributes:
        rule: The function that was tuned, or None if it was not given to ``load``.
        parameters: The best value of each parameter: an int or a float, or an array with the shape
            of the parameter's bounds.
        evaluation: The rule's value and costs, on fresh runs that the search did not use. In a
            model the figures are exact.
        budgets: The budgets that the rule was tuned under.
        num_timesteps: The number of steps that tuning took.
    """

    def __init__(
        self,
        rule: Rule | None,
        parameters: Mapping[str, Any],
        evaluation: Evaluation,
        budgets: Sequence[Budget],
        criterion: Criterion,
        home: Home,
        num_timesteps: int,
    ) -> None:
        self.rule = rule
        self.parameters = dict(parameters)
        self.evaluation = evaluation
        self.budgets = tied(budgets, home.axes) if home.axes else list(budgets)
        self.num_timesteps = num_timesteps
        self._summed_by = criterion
        self._home = home
        self._rng = np.random.default_rng()

    def __repr__(self) -> str:
        lines = [(name, value_in_words(value)) for name, value in self.parameters.items()]
        return aligned(lines + self.evaluation._lines())

    @property
    def budget_status(self) -> tuple[str, ...]:
        """For each budget, "kept", "likely" or "over", according to the rule's ``evaluation``.

        The words have the same meaning as in ``GPMD.budget_status``.
        """
        return self.evaluation.budget_status

    def predict(
        self,
        observation: object,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
        action_masks: object = None,
        *,
        action_limits: object = None,
    ) -> tuple[Any, None]:
        """Return ``(action, None)`` for one observation or a batch, as Stable-Baselines3 does.

        An action that a mask or a limit forbids is replaced by the nearest allowed action, as it
        was during tuning.

        Args:
            observation: One observation, or a batch of observations.
            state: Ignored. It is accepted so that all policies can be called in the same way.
            episode_start: Ignored, like ``state``.
            deterministic: Ignored. A rule that returns probabilities always draws from them.
            action_masks: The allowed actions, if the environment has masks. If the tuned rule holds
                the ``Simulator`` or the model that it acts in, it gets the mask from there by
                itself. Any other mask must be passed.
            action_limits: For ``Quantities``, the list of ``Limit``s. It must be passed in the same
                cases as a mask.

        Returns:
            The action or the batch of actions, and None.

        Raises:
            BudgetError: If the rule is over one of its budgets.
            ValueError: If a mask is needed but was not passed, if the observation or the rule's
                action is not in its space, or if the rule was loaded without ``rule=``.
        """
        self._require_budgets()
        home = self._home
        index, actions = home.reader.spaces.observations, home.reader.spaces.actions
        keys, masks, many = home.read(observation, action_masks, action_limits)
        actor = self._actor("rule")
        actor.seed(int(self._rng.integers(2**62)))
        if home.spaces is None:
            numbers = actions.drawn(actor.own_table(keys, masks), self._rng.random)
            return actions.stack(numbers) if many else actions.value(numbers[0]), None
        actor.enter(Stage(axes_to_match(home.labels, home.spaces[1]), *home.spaces))
        chosen = actor.act_on_batch(StateBatch(index.batch(keys), masks), np.zeros(len(keys), int))
        return chosen if many else each_array(lambda array: array[0], chosen), None

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the draws of ``predict``, which only a rule that returns probabilities needs.

        Args:
            seed: A non-negative integer, or None for an unpredictable seed.

        Raises:
            ValueError: If ``seed`` is negative or is not a whole number.
        """
        self._rng = np.random.default_rng(seed if seed is None else require_count("seed", seed, 0))

    def _actor(self, role: str) -> RuleActor:
        if self.rule is None:
            raise ValueError(
                "a saved file holds a rule's parameters but not its code; open it with "
                "load(path, rule=your_rule)"
            )
        actor = RuleActor(self.rule, self.parameters, self._home.axes, role)
        actor.criterion = self._criterion
        return actor

    @property
    def _criterion(self) -> Criterion:
        return self._summed_by

    @property
    def _estimated_costs(self) -> Floats:
        return self.evaluation.costs

    def _own_budgets(self) -> list[Budget]:
        return self.budgets

    def _attach(self, env: Any, rule: Rule | None) -> None:
        """Give a loaded rule its code, and the spaces and masks of ``env``. Both may be None."""
        if rule is not None:
            require_takes(rule, self.parameters)
            self.rule = rule
        if env is None:
            return
        env = gym.make(env) if isinstance(env, str) else env
        home = Home.of_env(env, self._home.needs)
        own, theirs = self._home.axes, axes_of_env(env)
        if own and not (theirs and Matching(own, theirs).same):
            raise ValueError(
                "the rule was tuned with other labels of states or actions than this environment "
                "has, or with the labels in another order; load it without env, and pass it to "
                "evaluate or as a baseline"
            )
        self._home = home

    def _content(self) -> State:
        return {
            "kind": "rule",
            "parameters": self.parameters,
            "evaluation": vars(self.evaluation),
            "budgets": described_budgets(self.budgets),
            "criterion": vars(self._criterion),
            "home": self._home.state(),
            "steps": self.num_timesteps,
        }

    @classmethod
    def _restored(cls, content: State) -> "TunedRule":
        return cls(
            None,
            content["parameters"],
            Evaluation(**content["evaluation"]),
            restored_budgets(content["budgets"]),
            Criterion(**content["criterion"]),
            Home.restored(content["home"]),
            content["steps"],
        )
