"""For a log of one-step episodes, estimates each leaf's share of the rows and its gain.

The search picked the leaves because their rows scored well, so an ordinary interval on those rows
would be too high. Each interval is therefore widened to hold for all the leaves that the search
could have picked at once, by Bonferroni's inequality (post-selection inference; Berk et al., 2013).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, ndtri_exp

from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.logs.doubly_robust import Scores
from gpmd_agent.logs.intervals import interval_of, mean_of, standard_error
from gpmd_agent.problems.columns import RAREST
from gpmd_agent.trees.nodes import Leaf, Node, Scorecard
from gpmd_agent.trees.splitting import Bins
from gpmd_envs.numerics.arrays import Floats, Ints

# The probability that the true gain is below its interval, and also that it is above.
_TAIL = 0.025
# The approximate number of point values that a scorecard can give to one condition. It is used to
# count the scorecards that the search could have chosen.
_POINTS = 20


class LeafGain(NamedTuple):
    """What one leaf does for the rows that reach it.

    Attributes:
        share: The leaf's share of the log's rows.
        gain: The mean gain in those rows. It is NaN if there are so few rows that the mean would
            reveal individual outcomes.
        interval: The 95% confidence interval of ``gain``, which allows for the tree having been
            chosen on the same rows.
    """

    share: float
    gain: float
    interval: Interval


class LeafGains(NamedTuple):
    """The ``LeafGain`` of each leaf, in the order in which the tree is printed.

    ``other`` names the policy that the gains are measured against, such as "the baseline".
    """

    leaves: list[LeafGain]
    other: str


def leaf_gains(
    leaf_of_row: Ints,
    log_choices: Floats,
    scores: Scores,
    baseline: Scores | None,
    optimism: float,
    unsupported: Floats,
) -> list[LeafGain]:
    """Return each leaf's share of the rows, its gain, and the gain's confidence interval.

    Args:
        leaf_of_row: The number of the leaf that each row of the log reaches.
        log_choices: For each leaf, the logarithm of the number of possible leaves from which the
            search picked it.
        scores: The tree's doubly robust scores.
        baseline: The scores of the policy to compare with, or None for the logged behaviour.
        optimism: How much higher the tree's value looks on these rows than on held-out rows. It is
            taken off the leaves' gains in proportion to their standard errors.
        unsupported: For each row, the probability of taking an action that the log hardly ever has
            in that row's state.
    """
    steps = scores.steps
    gains = scores.gains[:, 0] - (baseline.gains[:, 0] if baseline else 0.0)
    ratios = scores.ratios - (baseline.ratios if baseline else 1.0)
    below = scores.below[0] + (baseline.above[0] if baseline else 0.0)
    above = scores.above[0] + (baseline.below[0] if baseline else 0.0)
    found = []
    errors = np.zeros(len(log_choices))
    for i, log_count in enumerate(log_choices):
        inside = leaf_of_row == i
        share = float(mean_of(steps, inside * 1.0))
        if inside.sum() < RAREST or not share:
            found.append(LeafGain(share, math.nan, (-math.inf, math.inf)))
            continue
        gain = float(mean_of(steps, inside * gains)) / share
        linearized = gain + inside * (gains - gain) / share
        errors[i] = standard_error(steps, linearized)
        inflation = float(ndtri_exp(math.log(_TAIL) - log_count) / ndtri(_TAIL))
        low, high = interval_of(steps, linearized, 0, inside * ratios / share, inflation)
        # The whole tree's interval is widened by ``below`` and ``above`` for actions that the log
        # hardly ever has. That widening is divided among the leaves in proportion to how often they
        # take such actions.
        part = unsupported[inside].sum() / unsupported.sum() / share if unsupported.any() else 1.0
        found.append(LeafGain(share, gain, (float(low - part * below), float(high + part * above))))
    shifts = optimism * errors / (errors @ [leaf.share for leaf in found] or 1.0)
    return [
        LeafGain(share, gain - shift, (min(low, gain - shift) if shift else low, high))
        for (share, gain, (low, high)), shift in zip(found, shifts.tolist(), strict=True)
    ]


def log_choices(root: Node, bins: Bins, scorecard: Scorecard | None) -> Floats:
    """For each leaf, the logarithm of the number of leaves of its depth that a search can make.

    A leaf at depth k is defined by an action and an unordered set of k conditions, each of which is
    a test or its negation. The count is doubled for each level. Each depth then gets half the error
    probability of the depth above it, so the sum over all depths stays bounded.
    """
    sides = [
        math.log(2) * (bins.codes[:, i].max() + 1)
        if edges is None
        else math.log(4 * len(edges) + 2)
        for i, edges in enumerate(bins.thresholds)
    ]
    each = math.log(2) + float(logsumexp(sides or [0.0]))
    for_card = len(scorecard.tests) * (each + math.log(_POINTS)) if scorecard else 0.0

    def counts(node: Node, depth: int, card: float) -> list[float]:
        if isinstance(node, Leaf):
            return [math.log(len(node.p)) + max(depth * each - math.lgamma(depth + 1), 0.0) + card]
        card = for_card if node.test.feature >= len(sides) else card
        return counts(node.yes, depth + 1, card) + counts(node.no, depth + 1, card)

    return np.array(counts(root, 0, 0.0))
