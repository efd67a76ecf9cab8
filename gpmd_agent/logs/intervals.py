"""The mean of a log's scores and its 95% interval, with clusters, weights and rare rewards."""

import math

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.logs.steps import FEWEST_CLUSTERS, FEWEST_EPISODES
from gpmd_envs.numerics.arrays import Floats

_LEVEL = 0.975  # The quantile level for each end of a two-sided 95% interval.
# Below this skewness, the normal quantile is used in place of the gamma distribution's.
_SYMMETRIC = 1e-4


def mean_of(steps: LoggedSteps, scores: Floats) -> Floats:
    """Return the weighted mean of ``scores``, which have a row for each episode."""
    return np.average(scores, axis=0, weights=steps.weights[steps.starts])


def standard_error(steps: LoggedSteps, scores: Floats) -> float:
    """Return the cluster-robust standard error of the mean of one score for each episode."""
    influences = _influences(steps, scores)
    return math.sqrt(influences @ influences * len(influences) / max(len(influences) - 1, 1))


def too_few(steps: LoggedSteps) -> str | None:
    """Return the reason why the log is too small for a confidence interval, or None."""
    episodes = int(steps.starts.sum())
    if episodes < FEWEST_EPISODES:
        return f"it has only {episodes} episode(s)"
    if steps.cluster is not None and steps.cluster.max() + 1 < FEWEST_CLUSTERS:
        return f"it has only {steps.cluster.max() + 1} cluster(s)"
    return None


def interval_of(
    steps: LoggedSteps, scores: Floats, head: int, coefficients: Floats, inflation: float
) -> Interval:
    """Return the 95% confidence interval for the mean of one score for each episode.

    Each end allows for one extra step whose reward is at the extreme of its range. The end is a
    quantile of the gamma distribution that has the variance of the mean and twice its skewness
    (after Fay and Feuer, 1997). For a count of rare events, this gives the exact Poisson interval.
    With many events, it approaches Student's t interval.

    Args:
        steps: The log's steps.
        scores: (episodes,) The score of each episode.
        head: The column of ``steps.rewards`` from which the scores were computed. It is 0 for the
            reward, and i for the cost of the i-th budget.
        coefficients: (rows,) The weight of each step's reward in its episode's score.
        inflation: The factor by which the standard error is multiplied.
    """
    if too_few(steps):
        return -math.inf, math.inf
    coefficients = coefficients * steps.weights / len(scores)
    variance = (inflation * standard_error(steps, scores)) ** 2
    third_moment = float(np.sum((inflation * _influences(steps, scores)) ** 3))
    student = stdtrit(_degrees_of_freedom(steps, coefficients), _LEVEL) / ndtri(_LEVEL)
    reaches = []
    for sign in (-1, 1):
        unseen = _unseen(steps, head, sign * coefficients)
        quantile = _quantile(variance + unseen**2, 2 * (sign * third_moment + unseen**3))
        reaches.append(float(unseen + student * quantile))
    mean = float(mean_of(steps, scores))
    return mean - reaches[0], mean + reaches[1]


def _influences(steps: LoggedSteps, scores: Floats) -> Floats:
    """Return the contribution of each cluster, or else each episode, to the error of the mean."""
    weights = steps.weights[steps.starts]
    deviations = weights * (scores - mean_of(steps, scores)) / weights.sum()
    return np.bincount(steps.unit[steps.starts], deviations).astype(float)


def _degrees_of_freedom(steps: LoggedSteps, coefficients: Floats) -> float:
    """Return the degrees of freedom for Student's t quantile.

    With clusters, Satterthwaite's approximation is used. It gives few degrees of freedom if a few
    large clusters, or a few treated clusters, carry most of the weight.
    """
    sizes = np.bincount(steps.unit, np.abs(coefficients)) ** 2
    if steps.cluster is None or not sizes.any():
        return len(sizes) - 1
    return max(sizes.sum() ** 2 / (sizes @ sizes) - 1, 1.0)


def _unseen(steps: LoggedSteps, head: int, coefficients: Floats) -> float:
    """The most that one more step of a typical weight could add to the mean.

    That step's reward is assumed to be at the extreme of its range. ``head`` is the column of
    ``steps.rewards``, and ``coefficients`` has each step's weight in the mean.
    """
    most = 0.0
    for sign, extreme in zip((-1, 1), steps.ranges.get(head, ()), strict=False):
        weights = np.maximum(sign * coefficients, 0.0)
        if weights.any():
            room = sign * (extreme - np.average(steps.rewards[:, head], weights=weights))
            most = max(most, float(np.average(weights, weights=weights) * room))
    return most


def _quantile(variance: float, third_moment: float) -> float:
    """Return the distance from the mean to the upper quantile of a gamma distribution.

    If the skewness is negative or negligible, the normal quantile is used.
    """
    deviation = math.sqrt(variance)
    if third_moment <= _SYMMETRIC * deviation**3:
        return deviation * float(ndtri(_LEVEL))
    shape = 4 * (deviation**3 / third_moment) ** 2
    return deviation * float(gammaincinv(shape, _LEVEL) - shape) / math.sqrt(shape)
