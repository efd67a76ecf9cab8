"""The warnings that ``learn`` gives if there are signs that its result is poor."""

import math

from gpmd_agent.agent.learner import Learner
from gpmd_agent.constraints.feedback import Feedback
from gpmd_agent.evaluators.shared.switching import (
    FEW_STATES,
    VARYING_MASKS,
    chance_of_the_unknown,
    masks_vary,
    mostly_new,
)
from gpmd_agent.problems.budget import NO_EPISODES
from gpmd_agent.runs.judging import budget_doubts, shown_to_break
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_envs.warnings import BaselineWarning, BudgetWarning, ConvergenceWarning, GPMDWarning

# A policy that spends less than this share of a binding budget is probably far too cautious.
_WASTED = 0.5
# A network's value estimate counts as far off if it misses the confidence interval from the final
# evaluation runs by more than this share of the value's magnitude, ``Confirmed.scale``.
_FAR_OFF = 0.3
# A warning is given if one step of policy improvement would add more than this share of the value's
# magnitude, ``Confirmed.scale``.
_MUCH_LEFT = 0.05


def doubts(learner: Learner) -> list[tuple[str, type[GPMDWarning]]]:
    """The message and the class of each warning that ``learn`` gives as it returns."""
    found: list[tuple[str | None, type[GPMDWarning]]]
    found = [(doubt, BudgetWarning) for doubt in unconfirmed_budgets(learner)]
    if learner.keeps_baseline:
        found += [(kept_baseline(learner), BaselineWarning)]
    else:
        unsettled = learner.estimator.warning() or misjudged_value(learner) or much_left(learner)
        found += [
            (replaced_baseline(learner), BaselineWarning),
            (wasted_budget(learner), BudgetWarning),
            (unsettled, ConvergenceWarning),
            (unvisited(learner), ConvergenceWarning),
            (varying_masks(learner), ConvergenceWarning),
        ]
    return [(message, category) for message, category in found if message]


def varying_masks(learner: Learner) -> str | None:
    remedy = "put the mask into the observation, or use evaluator='network'"
    return f"{VARYING_MASKS}; {remedy}" if masks_vary(learner.problem) else None


def kept_baseline(learner: Learner) -> str:
    learned = learner.rejected
    remedy = "give more steps" if learner.sampler.takes_steps else "give more iterations"
    if learned is None or learned.gain_interval is None:
        reason = (
            "no runs were played to compare it with the learned policy; let one call of learn run "
            "to its end"
        )
    elif learned.gain_interval[0] > 0:
        reason = f"the learned policy is over a budget's limit; {remedy}"
    else:
        low, high = learned.gain_interval
        reason = (
            f"the learned policy shows no gain over it: the estimated gain is {learned.gain:+.4g}, "
            f"with a 95% interval from {low:+.4g} to {high:+.4g}; unless the baseline is already "
            f"optimal, {remedy}"
        )
    return f"the agent keeps to the baseline, since {reason}"


def replaced_baseline(learner: Learner) -> str | None:
    """If the baseline was replaced because it breaks a budget, report the change in value."""
    baseline, confirmed = learner.rejected, learner.confirmed
    if baseline is None or confirmed is None:
        return None
    budgets = learner.settings.budgets
    broken = shown_to_break(baseline, budgets)
    if not broken.any():
        return None
    i = int(broken.argmax())
    learned = confirmed.evaluation
    assert learned.gain is not None and learned.gain_interval is not None
    low, high = learned.gain_interval
    return (
        f"the baseline breaks budget {i + 1}: it spends {baseline.costs[i]:.4g} of "
        f"{budgets[i].limit:g}, so the agent uses the learned policy in its place; that change "
        f"{'costs' if learned.gain < 0 else 'gains'} {abs(learned.gain):.4g} of value (the gain's "
        f"95% interval is {low:+.4g} to {high:+.4g})"
    )


def unconfirmed_budgets(learner: Learner) -> list[str]:
    """A message for each budget whose status is not "kept"."""
    if set(learner.budget_status()) <= {"kept"}:
        return []
    costs = learner.budget_report().cost
    if math.inf in costs or learner.constraints.lacks_episodes(learner.sampler):
        return [NO_EPISODES]
    remedy = "give more steps in one call of learn, or raise the limit"
    if learner.confirmed is None and isinstance(learner.constraints, Feedback):
        remedy = (
            "no episode was played to check the budgets, so let one call of learn run to its "
            "end, with more steps"
        )
    intervals = learner.cost_intervals().tolist()
    return budget_doubts(costs, intervals, learner.settings.budgets, remedy)


def wasted_budget(learner: Learner) -> str | None:
    constraints = learner.constraints
    if not (isinstance(constraints, Feedback) and constraints.checked and learner.confirmed):
        return None
    costs = learner.confirmed.evaluation.costs
    for i, budget in enumerate(learner.settings.budgets):
        if costs[i] < _WASTED * budget.limit and constraints.checked.binding[i]:
            return (
                f"budget {i + 1} binds, but the policy spends only {costs[i]:.4g} of "
                f"{budget.limit:g}, since no policy that spends more could be shown to stay within "
                "the limit; for a better policy, give more steps in one call of learn"
            )
    return None


def misjudged_value(learner: Learner) -> str | None:
    """Warn if the network's estimate of the value is far from what the policy really earned.

    The policy's earnings are measured on the fresh runs at the end of ``learn``. A network that is
    wrong about the value is probably wrong about the actions too. With budgets the check is
    skipped, because the network's value is for other Lagrange multipliers than the ones that were
    finally chosen.
    """
    confirmed = learner.confirmed
    if confirmed is None or learner.settings.budgets or learner.settings.average:
        return None
    own = learner.history[-1].get("network_value", math.nan) + confirmed.penalty
    low, high = confirmed.evaluation.interval
    if not max(low - own, own - high) > _FAR_OFF * confirmed.scale:
        return None
    return (
        f"the network values its policy at {own:.4g}, but fresh runs earn {low:.4g} to {high:.4g}, "
        "so it has not settled: training has not converged, and a better policy likely exists; "
        f"{_remedy(learner)}"
    )


def much_left(learner: Learner) -> str | None:
    confirmed = learner.confirmed
    # An agent with budgets gets no warning, because the actions that earn more may exceed a budget.
    if confirmed is None or learner.settings.budgets:
        return None
    gain = learner.history[-1].get("least_improvement") or 0.0
    if learner.sampler.costs is None or learner.settings.average:
        return None
    # The rollouts also start in states that only exploration reaches, where an improvement does not
    # raise the policy's value. The gain is therefore capped by what the largest reward in every
    # step would add.
    most = learner.sampler.costs.largest[0] * learner.problem.horizon - confirmed.evaluation.value
    if not min(gain, most) > _MUCH_LEFT * confirmed.scale:
        return None
    return (
        f"much is left to gain: rollouts show that better actions would add about "
        f"{learner.history[-1]['improvement']:.3g} to a value of "
        f"{confirmed.evaluation.value:.4g}; {_remedy(learner)}"
    )


def _remedy(learner: Learner) -> str:
    if "horizon" in learner.history[-1]:
        return "give more steps, or longer rollouts with Rollout(horizon=...)"
    return "give more steps"


def unvisited(learner: Learner) -> str | None:
    """Warn if a tabular policy mostly meets unvisited states, about which it knows nothing."""
    sampler = learner.sampler
    steps = learner.counter.steps
    if not isinstance(sampler, OnlineSampler) or len(sampler.problem.rows) < FEW_STATES:
        return None
    chance = chance_of_the_unknown(sampler, learner.policy().as_table().probabilities)
    if chance < 0.5 and not mostly_new(sampler.problem, steps):
        return None
    return (
        f"most of what the policy meets is unvisited: after {steps:,} steps in "
        f"{len(sampler.problem.rows):,} states, the table still has no data for most of the states "
        "and actions that the policy reaches; give more steps, or use the 'network' evaluator"
    )
