"""Signs that what an agent has learned is of little use."""

import math

from gpmd_agent.agent.learner import Learner
from gpmd_agent.constraints.feedback import Feedback
from gpmd_agent.evaluators.shared.switching import FEW_STATES, chance_of_the_unknown, mostly_new
from gpmd_agent.problems.budget import NO_EPISODES
from gpmd_agent.runs.judging import within_limits
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_envs.warnings import BaselineWarning, BudgetWarning, ConvergenceWarning, GPMDWarning

# The share of a binding limit, under which the policy is likely far too cautious.
_WASTED = 0.5
# A network's own value is far off if it misses the interval by this share of the value's scale.
_FAR_OFF = 0.3
# Much is left to gain if one step of policy improvement would add this share of that scale.
_MUCH_LEFT = 0.05


def doubts(learner: Learner) -> list[tuple[str, type[GPMDWarning]]]:
    """The message and the class of each warning that ``learn`` gives as it returns."""
    found: list[tuple[str | None, type[GPMDWarning]]]
    if learner.keeps_baseline:
        found = [
            (kept_baseline(learner), BaselineWarning),
            (unconfirmed_budget(learner), BudgetWarning),
        ]
    else:
        by_feedback = isinstance(learner.constraints, Feedback)
        unsettled = learner.estimator.warning() or misjudged_value(learner) or much_left(learner)
        found = [
            (learner.constraints.warning(learner.sampler), BudgetWarning),
            (unconfirmed_budget(learner) if by_feedback else None, BudgetWarning),
            (unsettled, ConvergenceWarning),
            (unvisited(learner), ConvergenceWarning),
        ]
    return [(message, category) for message, category in found if message]


def kept_baseline(learner: Learner) -> str:
    learned = learner.rejected
    remedy = "give more steps" if learner.sampler.takes_steps else "give more iterations"
    if learned is None or learned.gain_interval is None:
        reason = "no runs were played to compare the two; let one call of learn run to its end"
    elif learned.gain_interval[0] > 0:
        reason = f"the learned policy cannot be shown to keep the budgets; {remedy}"
    else:
        low, high = learned.gain_interval
        reason = (
            f"the learned policy shows no gain over it: {learned.gain:+.4g}, with a 95% interval "
            f"from {low:+.4g} to {high:+.4g}; unless the baseline is the best, {remedy}"
        )
    return f"the agent keeps to the baseline, since {reason}"


def unconfirmed_budget(learner: Learner) -> str | None:
    """For a network or a baseline, a limit holds only if the confirming runs show it."""
    limits = [budget.limit for budget in learner.settings.budgets]
    if not limits:
        return None
    if learner.confirmed is None:
        return (
            "no episode was played to check the budgets, so they cannot be shown to hold; let "
            "one call of learn run to its end, with more steps"
        )
    evaluation = learner.confirmed.evaluation
    for i, limit in enumerate(limits):
        cost = evaluation.costs[i]
        high = evaluation.cost_intervals[i][1]
        if cost == math.inf:
            return NO_EPISODES
        if not within_limits(high, limit):
            return (
                f"the limit of {limit:g} of budget {i + 1} cannot be shown to hold: on "
                f"{evaluation.episodes:,} fresh run(s) the policy spent {cost:.4g}, and its "
                f"expected cost may be {high:.4g}; give more steps in one call of learn, or "
                "raise it"
            )
    checked = None if learner.keeps_baseline else getattr(learner.constraints, "checked", None)
    for i, limit in enumerate(limits):
        cost = evaluation.costs[i]
        if cost < _WASTED * limit and checked and checked.binding[i]:
            return (
                f"budget {i + 1} binds, but the policy spends only {cost:.4g} of {limit:g}, "
                "since none that spends more was shown to keep it; for a better policy, give "
                "more steps in one call of learn"
            )
    return None


def misjudged_value(learner: Learner) -> str | None:
    """A network that is wrong about the value is likely wrong about the actions too.

    With budgets its value is that of other multipliers than were chosen, which says nothing.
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
        f"so it has not settled and a better policy likely exists; {_remedy(learner)}"
    )


def much_left(learner: Learner) -> str | None:
    confirmed = learner.confirmed
    if confirmed is None or learner.settings.budgets:  # A gain may be one that they rule out.
        return None
    gain = learner.history[-1].get("least_improvement") or 0.0
    if learner.sampler.costs is None or learner.settings.average:
        return None
    # The rollouts also start where the policy only gets by exploring, and no gain there counts.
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
    """A table knows nothing of a state that it has not seen."""
    sampler = learner.sampler
    steps = learner.counter.steps
    if not isinstance(sampler, OnlineSampler) or len(sampler.problem.rows) < FEW_STATES:
        return None
    chance = chance_of_the_unknown(sampler, learner.policy().as_table().probabilities)
    if chance < 0.5 and not mostly_new(sampler.problem, steps):
        return None
    return (
        f"most of what the policy meets is unvisited, after {steps:,} steps in "
        f"{len(sampler.problem.rows):,} states, and a table can only guess there; give more steps, "
        "or use the 'network' evaluator"
    )
