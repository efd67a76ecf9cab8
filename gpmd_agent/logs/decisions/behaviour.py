"""Estimates the logged behaviour with the propensity model that best predicts held-out actions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from gpmd_agent.logs.decisions.boosting import boosted_forests
from gpmd_agent.logs.decisions.design import CrossFit, Design, Regressor, mean_of_folds
from gpmd_agent.logs.decisions.regressions import linear_inputs
from gpmd_agent.logs.steps import FOLDS
from gpmd_agent.problems.rows import LEAST_CHANCE
from gpmd_agent.qfunctions.additive import Additive
from gpmd_envs.numerics.arrays import Array, Floats, Ints

# A model must improve the held-out log-likelihood by this much to be preferred to probabilities
# that are the same in all states.
_EVIDENCE = 2.0
# The candidate strengths of the Dirichlet prior on each state's action frequencies. A strength is a
# pseudo-count, so it is comparable to a number of logged rows.
_PRIOR_ROWS = np.logspace(-4, 4, 17)
# The ridge penalties of the logistic regression. They are tried in order, until the held-out loss
# rises.
_PENALTIES = (300.0, 30.0, 3.0, 0.3, 0.03)
_ITERATIONS = 40  # The maximum number of L-BFGS iterations for each penalty.
# Logged propensities may have been rounded. An action's propensities count as equal in all rows,
# and the actions' propensities count as summing to 1, if they do so within this relative tolerance.
_ROUNDING = 0.02
# If an action is never logged in a state that has many rows, the action is taken to be impossible
# there. This is the allowed probability of making that conclusion wrongly anywhere in the log.
_FALSE_ALARM = 0.01


class BehaviourModel(NamedTuple):
    # (places, A) The action probabilities for each combination of a fold and a state (a place of
    # the ``Design``), from the model that was trained on the other folds.
    held_out: Floats
    by_state: Floats  # (S, A) Action probabilities from the average of all folds' models.
    # The logits of the best model, leaving aside the table of each state's action frequencies. That
    # table is excluded because it cannot predict for states that are not in the log.
    logits: Additive


def fitted_behaviour(
    design: Design, counts: Floats, known: Floats | None, repeats: bool
) -> BehaviourModel:
    """Estimate the behaviour policy, which chose the logged actions.

    The estimate is the same in all states, unless a model that uses the state predicts held-out
    actions better.

    Args:
        design: The log's rows, pooled into one group (a "place") for each fold and state.
        counts: (places, A) The number of rows that took each action.
        known: Each action's logged propensity if it is the same in every row, as ``common_chances``
            returns it, and otherwise None.
        repeats: Whether states repeat often enough that a table of each state's action frequencies
            is a candidate model.
    """
    overall = counts.sum(axis=0) / counts.sum() if known is None else known
    logits = np.log(np.maximum(overall, LEAST_CHANCE))
    best = [Regressor(Additive(logits))] * FOLDS
    least = _loss(design, best, counts) - _EVIDENCE
    additive = best
    learners: list[Callable[[Design, Floats, Floats], CrossFit]] = []
    if known is None and design.n_states > 1 and design.n_actions > 1:
        learners += [_logistic, _boosted] if design.inputs else []
        learners += [_table] if repeats else []
    for learner in learners:
        members = learner(design, counts, logits)
        loss = _loss(design, members, counts)
        if loss < least:
            least = loss
            best = members
            additive = additive if learner is _table else members
    held_out = softmax(design.held_out(best), axis=1)
    states = np.arange(design.n_states)
    if best[0].table is None:
        by_state = softmax(design.predicted(mean_of_folds(best), states), axis=1)
    else:
        by_state = np.mean([softmax(design.predicted(x, states), axis=1) for x in best], axis=0)
    if repeats and known is None:
        possible = ~_ruled_out(design, counts, overall)
        by_state = _normalized(by_state * possible)
        held_out = _normalized(held_out * possible[design.states])
    return BehaviourModel(held_out, by_state, mean_of_folds(additive).additive)


def common_chances(actions: Ints, propensities: Floats | None, count: int) -> Floats | None:
    """Return each action's propensity if it is the same in every row, and otherwise None.

    A randomized trial has such propensities.
    """
    if propensities is None:
        return None
    rows = np.maximum(np.bincount(actions, minlength=count), 1)
    chances = np.bincount(actions, propensities, count) / rows
    same = np.allclose(propensities, chances[actions], rtol=_ROUNDING, atol=0)
    return chances / chances.sum() if same and abs(chances.sum() - 1) <= _ROUNDING else None


def _loss(design: Design, members: CrossFit, counts: Floats) -> float:
    logs = log_softmax(design.held_out(members, design.sample), axis=1)
    return -float(np.sum(counts[design.sample] * logs))


def _ruled_out(design: Design, counts: Floats, overall: Floats) -> Array:
    """(S, A) Mark the actions that are never logged in a state, if chance cannot explain that."""
    shown = np.zeros((design.n_states, design.n_actions))
    np.add.at(shown, design.states, counts)
    chance = (1 - overall) ** shown.sum(axis=1, keepdims=True)
    return (shown == 0) & (chance < _FALSE_ALARM / shown.size)


def _normalized(weights: Floats) -> Floats:
    return weights / weights.sum(axis=1, keepdims=True)


def _table(design: Design, counts: Floats, logits: Floats) -> CrossFit:
    """Fit each state's action frequencies, with a Dirichlet prior at the overall frequencies."""
    seen = design.totals_by_state(counts)
    own = seen[design.folds, design.states]
    overall = np.exp(logits)
    fits = [np.sum(counts * np.log(_normalized(own + prior * overall))) for prior in _PRIOR_ROWS]
    tables = np.log(seen + _PRIOR_ROWS[np.argmax(fits)] * overall)
    return [Regressor(Additive(np.zeros(len(logits))), table) for table in tables]


def _boosted(design: Design, counts: Floats, logits: Floats) -> CrossFit:
    sampled = counts[design.sample]
    places, actions = np.nonzero(sampled)
    forests = boosted_forests(design, places, actions, sampled[places, actions], logits=logits)
    members = [Regressor(Additive(logits, forest=forest)) for forest in forests]
    return members or [Regressor(Additive(logits))] * FOLDS


def _logistic(design: Design, counts: Floats, logits: Floats) -> CrossFit:
    """Fit a multinomial logistic regression, with a ridge penalty chosen on held-out folds."""
    used = linear_inputs(design)
    x = np.column_stack([np.ones(len(design.x), np.float32), design.x[:, used]])
    sampled = counts[design.sample]
    folds = design.folds[design.sample]
    found = [np.vstack([logits, np.zeros((len(used), len(logits)))])] * FOLDS
    best: CrossFit = []
    least = np.inf
    for penalty in _PENALTIES:
        members = []
        for k in range(FOLDS):
            found[k] = _most_likely(x[folds != k], sampled[folds != k], penalty, found[k])
            matrix = np.zeros((design.x.shape[1], len(logits)))
            matrix[used] = found[k][1:]
            members.append(Regressor(Additive(found[k][0], matrix)))
        loss = _loss(design, members, counts)
        if loss > least:
            break
        best = members
        least = loss
    return best


def _most_likely(x: Array, counts: Floats, penalty: float, first: Floats) -> Floats:
    """Return the penalized maximum-likelihood coefficients, starting from the guess ``first``.

    The first input is the intercept, whose coefficients are not penalized.
    """
    rows = counts.sum(axis=1, keepdims=True)
    total = rows.sum() or 1.0
    x = x.astype(float)

    def loss_and_gradient(flat: Floats) -> tuple[float, Floats]:
        coefficients = flat.reshape(first.shape)
        logs = log_softmax(x @ coefficients, axis=1)
        gradient = x.T @ (rows * np.exp(logs) - counts)
        gradient[1:] += penalty * coefficients[1:]
        loss = penalty / 2 * np.sum(coefficients[1:] ** 2) - np.sum(counts * logs)
        return loss / total, gradient.ravel() / total

    options = {"maxiter": _ITERATIONS, "gtol": 1e-4}
    result = minimize(
        loss_and_gradient, first.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return result.x.reshape(first.shape)
