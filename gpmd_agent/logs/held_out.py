"""Held-out predictions for a log's rows, with which any policy can be scored."""

from dataclasses import dataclass, replace

import numpy as np

from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.logs.doubly_robust import Models, Scores, doubly_robust
from gpmd_agent.problems.objective import Objective
from gpmd_agent.readers.successors import ENDED, UNKNOWN
from gpmd_envs.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class HeldOut:
    """The states of each fold, with the predictions of models trained on the other folds.

    A combination of a fold and a state that occurs in it is called a place, and the arrays list the
    places fold by fold. The axis "heads" has an entry for the reward and then for each cost. The
    predictions may come from any model, such as a table or a network.
    """

    steps: LoggedSteps
    objective: Objective
    states: Ints  # The state of each place, which is a combination of a fold and a state.
    own: Ints  # For each row of the log, the index of its combination of fold and state.
    # For each row of the log, the index of the combination of its fold and its next state, or −1 if
    # the row has no next state.
    next: Ints
    # (places, heads, A) Q for the reward and then for each cost, in each combination of a fold and
    # a state.
    q: Floats
    behaviour: Floats  # (places, A) The behaviour policy's action probabilities.
    # (places, A) Whether the behaviour policy takes the action often enough to estimate its value.
    supported: Bools

    def scores(self, policy: Floats) -> Scores:
        """Return the doubly robust scores of a ``policy`` whose rows match those of ``self.q``."""
        absent = np.maximum(1 - policy.sum(axis=1, keepdims=True), 0.0)
        v = np.einsum("sha,sa->sh", self.q, policy + absent * self.behaviour)
        kept = policy * self.supported
        models = Models(
            taken=self.q[self.own, :, self.steps.action],
            v=v[self.own],
            supported_v=np.einsum("sha,sa->sh", self.q, kept)[self.own],
            next_v=v[self.next] * (self.next >= 0)[:, None],
            places=self.own,
            policy=kept,
            behaviour=self.behaviour,
        )
        scores = doubly_robust(self.steps, models, self.objective.gamma)
        plain = undiscounted(self.objective)
        if not plain.any():
            return scores
        steps, models = _within_records(self.steps, models)
        other = doubly_robust(*_after_burn_in(steps, models, self.objective), 1.0)
        sums = (np.where(plain, x, y) for x, y in zip(other[:4], scores[:4], strict=True))
        return Scores._make([*sums, *scores[4:]])


def places_of(steps: LoggedSteps, fold: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Number the combinations of a fold and a state that occur, which are called places.

    Returns each place's fold, each place's state, the place of each logged step, and the place of
    each logged step's next state (or −1 if the step has none).
    """
    going = steps.successor >= 0
    size = np.int64(max(steps.state.max(), steps.successor.max())) + 1
    keys = np.append(fold * size + steps.state, (fold * size + steps.successor)[going])
    distinct, places = np.unique(keys, return_inverse=True)
    following = np.full(len(fold), -1)
    following[going] = places[len(fold) :]
    return distinct // size, distinct % size, places[: len(fold)], following


def undiscounted(objective: Objective) -> Bools:
    """For the reward and then each cost, whether it is summed over an episode with no discount."""
    return np.array([False, *(budget.per is not None for budget in objective.budgets)])


def counted(steps: LoggedSteps, objective: Objective) -> Bools:
    """(rows, 1 + budgets) Return whether each step counts towards the reward and each cost.

    Every step counts, except that a budget on the mean cost per step skips the burn-in steps at the
    start of each episode.
    """
    means = np.array([False, *(budget.per == "step" for budget in objective.budgets)])
    return ~means | (steps.time >= steps.burn_in)[:, None]


def _after_burn_in(
    steps: LoggedSteps, models: Models, objective: Objective
) -> tuple[LoggedSteps, Models]:
    """Remove the burn-in steps from the sums that do not count them.

    A budget on the mean cost per step skips the first steps of each episode. For that budget, such
    a step gets a cost of zero, and its Q and V are replaced by the mean V at the first step after
    the burn-in.
    """
    kept = counted(steps, objective)
    if kept.all():
        return steps, models
    level = models.v[steps.time == steps.burn_in].mean(axis=0)
    leads_to_kept = np.roll(kept, -1, axis=0) | kept
    models = models._replace(
        taken=np.where(kept, models.taken, level),
        supported_v=np.where(kept, models.supported_v, level * _supported_mass(models)),
        v=np.where(kept, models.v, level),
        next_v=np.where(leads_to_kept, models.next_v, level),
    )
    return replace(steps, rewards=steps.rewards * kept), models


def _within_records(steps: LoggedSteps, models: Models) -> tuple[LoggedSteps, Models]:
    """Make each episode terminate at its last logged row, for an undiscounted sum.

    The discounted Q still serves as a control variate. If no episode terminates, Q also includes
    the rewards that would come after the last row. Q and V are then shifted, so that their mean
    over the states falls linearly with time and reaches zero at the end of the episode. The slope
    is chosen to give the TD errors a mean of zero, because any other mean would be multiplied by
    the noise of the importance weights.
    """
    last = np.roll(steps.starts, -1)
    left = steps.time[last][steps.episode] - steps.time + 1.0
    endless = not (steps.successor == ENDED).any()
    errors = steps.rewards + models.next_v - models.taken
    rate = errors[steps.successor != UNKNOWN].mean(axis=0)
    shift = endless * (left[:, None] * rate - models.v.mean(axis=0))
    next_v = np.where(last[:, None], 0.0, models.next_v + np.roll(shift, -1, axis=0))
    models = models._replace(
        taken=models.taken + shift,
        v=models.v + shift,
        supported_v=models.supported_v + shift * _supported_mass(models),
        next_v=next_v,
    )
    return replace(steps, successor=np.where(last, ENDED, steps.successor)), models


def _supported_mass(models: Models) -> Floats:
    """(n, 1) For each logged step, return the policy's total probability of supported actions.

    An action is supported if the behaviour policy takes it often enough to estimate its value.
    """
    return models.policy.sum(axis=1, keepdims=True)[models.places]
