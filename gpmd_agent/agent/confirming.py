"""Evaluates the final policy on fresh runs, and decides whether it beats the baseline.

Runs that were used to select a policy overestimate it (selection bias). The confirming runs are
therefore played after learning has chosen the policy.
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
from gpmd_envs.play.adapters import AnyEnv

# With a known model, the action probabilities of a baseline that draws at random are estimated this
# many times. The spread of the estimates gives the confidence intervals, by the jackknife.
ESTIMATES = 10

# The costs are first checked after this share of the steps for the confirming runs. If the policy
# is then over a budget, a safer policy replaces it.
_BEFORE_RETREAT = 2 / 3


class Confirmed(NamedTuple):
    """The result of the confirming runs for one policy.

    Attributes:
        evaluation: The policy's value, costs and gain, as ``GPMD.evaluation`` shows them.
        penalty: The policy's regularization penalty, summed over time in the same way as the
            reward.
        scale: A magnitude to compare errors of the value with. From runs, it is the largest of the
            absolute value, the standard deviation of the returns, and a typical reward. In a model,
            it is the absolute value.
        steps: The learner's step count after the runs. The result is valid until more steps are
            taken.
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
    env: AnyEnv,
    policies: Sequence[Policy],
    tau: float,
    retreat: Callable[[Runs], Policy] | None = None,
) -> list[Confirmed]:
    """Evaluate the learned policy, and any baseline, on fresh runs that use the remaining steps.

    Args:
        measurer: Plans and plays the runs.
        env: The learner's environment.
        policies: The learned policy, followed by the baseline if there is one.
        tau: The weight of the penalty.
        retreat: If the first runs put the learned policy over a budget, this function is given
            those runs and returns a safer policy. Only the remaining runs then evaluate the safer
            policy.

    Returns:
        One result for each policy, or an empty list if the steps do not allow a whole run.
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
    """Evaluate the learned policy and the baseline exactly, in a known model.

    Args:
        policies: The learned policy, followed by the baseline. If the baseline draws at random,
            several independent estimates of its probabilities follow in its place.
        tau: The weight of the penalty.
        steps: The learner's step count, which is stored in the results.

    Returns:
        The result for the learned policy, and then the result for the baseline.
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
        # If the agent falls back on the baseline, it acts on yet another estimate of the baseline's
        # probabilities. So the baseline's confidence intervals must cover the error of that
        # estimate too.
        jackknifed(lambda baseline: judge(baseline, baseline), estimates, covers_another=True),
    ]
    found = []
    for p, evaluation in zip((learned, np.mean(estimates, axis=0)), evaluations, strict=True):
        penalties = tau * problem.oracle.penalty(p)[:, None] + np.zeros(p.shape)
        penalty = criteria[0].exact_value(mdp, [p], penalties)
        found.append(Confirmed(evaluation, penalty, abs(evaluation.value), steps))
    return found


def keeps_to_baseline(learned: Evaluation, baseline: Evaluation, budgets: Sequence[Budget]) -> bool:
    """Whether the agent should go on acting by the baseline, and not by the learned policy.

    The learned policy replaces the baseline in either of two cases:

    - The gain's confidence interval is above zero, and the learned policy is not over a budget.
    - The confidence interval of one of the baseline's costs is wholly above its limit.

    The baseline need not be shown to keep its budgets. A hand-tuned rule usually spends close to
    the limit, so its confidence interval would seldom lie wholly below the limit.
    """
    assert learned.gain_interval is not None
    is_better = learned.gain_interval[0] > 0 and "over" not in learned.budget_status
    return not (is_better or shown_to_break(baseline, budgets).any())
