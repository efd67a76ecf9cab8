"""Chooses few cases that together hold every pair of feature values: a covering array.

A case is a dict with one value for each feature. A combination is a dict from some features to a
value or to a tuple of values, and matches the cases that have one of those values for each.
"""

from itertools import combinations, product

import numpy as np


def as_tuple(values):
    return values if isinstance(values, tuple) else (values,)


def matches(combination, case):
    return all(
        feature in case and case[feature] in as_tuple(values)
        for feature, values in combination.items()
    )


def pairs_of(case):
    return set(combinations(case.items(), 2))


def cases_without(features, excluded, begun=None):
    """Yield every case that no combination in ``excluded`` matches, first values first."""
    begun = begun or {}
    if len(begun) == len(features):
        yield begun
        return
    feature = list(features)[len(begun)]
    relevant = [combination for combination in excluded if feature in combination]
    for value in features[feature]:
        case = {**begun, feature: value}
        if not any(matches(combination, case) for combination in relevant):
            yield from cases_without(features, excluded, case)


def spelled_out(combination):
    """Each choice of one value for every feature of the combination."""
    return [
        dict(zip(combination, values, strict=True))
        for values in product(*map(as_tuple, combination.values()))
    ]


def covering(cases, effort):
    """Greedily take the case with the most new pairs for its ``effort``, until no pair is left."""
    efforts = np.array(list(map(effort, cases)))
    numbers = {}
    pairs = np.array(
        [
            [numbers.setdefault(pair, len(numbers)) for pair in combinations(case.items(), 2)]
            for case in cases
        ]
    )
    uncovered = np.ones(len(numbers), bool)
    uses = np.zeros(len(numbers), int)
    chosen = []
    while uncovered.any():
        gains = uncovered[pairs].sum(axis=1) / efforts
        # Ties go to the least used pairs, or else the first values would fill most cases.
        best = np.lexsort((uses[pairs].sum(axis=1), -gains))[0]
        chosen.append(cases[best])
        uncovered[pairs[best]] = False
        uses[pairs[best]] += 1
    return chosen
