"""What fresh runs say of the policy that is handed out, and whether it is better than the baseline.

Runs that chose a policy flatter it, so these runs are played once learning has made its choice.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.budget import Budget
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.exact import jackknifed, judged_in_model
from gpmd_agent.runs.judging import judged, shown_to_break, with_status
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.measuring import Measurer
from gpmd_envs.numerics.arrays import Floats, State

# In a model, the probabilities of a baseline that draws at random are estimated this many times.
# The differences between the estimates give the intervals.
ESTIMATES = 10

# The share of the confirming steps after which a policy that is over a budget is given up.
_BEFORE_RETREAT = 2 / 3


class Confirmed(NamedTuple):
    """The judgement of one policy.

    Attributes:
        evaluation: What the user sees.
        penalty: The policy's penalty, summed as the reward is.
        scale: The size of the value, or else the spread of the returns, or a typical reward.
        steps: The count of all steps after the runs. The judgement stands until more are taken.
    """

    evaluation: Evaluation
    penalty: float
    scale: float
    steps: int

    def state(self) -> State:
        return self._asdict() | {"evaluation": vars(self.evaluation)}

    @classmethod
    def restored(cls, state: State) -> "Confirmed":
        evaluation = Evaluation(**state["evaluation"])
        return cls(evaluation, state["penalty"], state["scale"], state["steps"])


def confirmed_by_runs(
    measurer: Measurer,
    env: Any,
    policies: Sequence[Policy],
    tau: float,
    retreat: Callable[[Runs], Policy] | None = None,
) -> list[Confirmed]:
    """Judge the learned policy, and then any baseline, with the remaining steps.

    The result is empty if the steps allow no whole run.

    Args:
        measurer: Plays the runs.
        env: The learner's environment.
        policies: The learned policy, and then the baseline if there is one.
        tau: The weight of the penalty.
        retreat: If the first runs put the learned policy over a budget, this is given those runs,
            and returns a safer policy. The remaining runs alone then judge that policy.
    """
    counter, record = measurer.counter, measurer.record
    plan = measurer.plan(env, counter.left / len(policies))
    first: list[Runs] = []
    if retreat:
        first = measurer.play(env, policies, tau, plan, _BEFORE_RETREAT * counter.left)
        budgets = measurer.problem.objective.budgets
        if first and "over" in with_status(judged(first[0], plan), budgets).budget_status:
            policies = [retreat(first[0]), *policies[1:]]
            first = []
    rest = measurer.play(env, policies, tau, plan, counter.left)
    played = [Runs.joined(parts) for parts in zip(*filter(None, [first, rest]), strict=True)]
    found = []
    for runs in played:
        baseline = played[1] if played[1:] else None
        evaluation = judged(runs, plan, baseline, record.largest[1:])
        penalty = float(runs.penalties.sum() / runs.spans[:, 0].sum())
        scale = float(max(abs(evaluation.value), runs.samples()[:, 0].std(), record.typical[0]))
        found.append(Confirmed(evaluation, penalty, scale, counter.steps))
    return found


def confirmed_in_model(policies: Sequence[Policy], tau: float, steps: int) -> list[Confirmed]:
    """As ``confirmed_by_runs``, for an evaluator that has the model.

    If the baseline draws at random, all the policies after the first are estimates of it.
    """
    problem = policies[0].as_table().problem
    mdp = problem.model
    assert mdp is not None
    objective = problem.objective
    limit = int(problem.time_limit) if problem.time_limit < math.inf else None
    criteria = objective.criteria[:1] + [
        replace(criterion, max_steps=limit) if budget.per == "episode" else criterion
        for budget, criterion in zip(objective.budgets, objective.criteria[1:], strict=True)
    ]
    costs: Any = problem.cost_tables(objective.budgets)
    learned, *estimates = (policy.as_table().probabilities for policy in policies)

    def judge(policy: Floats, baseline: Floats) -> Evaluation:
        return judged_in_model(mdp, criteria, costs, [policy], [baseline])

    evaluations = [
        jackknifed(lambda baseline: judge(learned, baseline), estimates),
        # An agent that keeps to the baseline estimates its probabilities once more.
        jackknifed(lambda baseline: judge(baseline, baseline), estimates, covers_another=True),
    ]
    found = []
    for p, evaluation in zip((learned, np.mean(estimates, axis=0)), evaluations, strict=True):
        penalties = tau * problem.oracle.penalty(p)[:, None] + np.zeros(p.shape)
        penalty = criteria[0].exact_value(mdp, [p], penalties)
        found.append(Confirmed(evaluation, penalty, abs(evaluation.value), steps))
    return found


def keeps_to_baseline(learned: Evaluation, baseline: Evaluation, budgets: Sequence[Budget]) -> bool:
    """The baseline stays unless it is shown to break a budget, or shown to be worse.

    A tuned rule sits near its limit and is seldom shown to keep it, so that is not asked of it.
    """
    assert learned.gain_interval is not None
    is_better = learned.gain_interval[0] > 0 and "over" not in learned.budget_status
    return not (is_better or shown_to_break(baseline, budgets).any())
