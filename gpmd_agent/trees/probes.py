"""Makes probes, which are observations for checking an export, from the tree's own tests.

For each test of the tree, there are probes with a value on each side of its threshold, with each
category, and with a missing value. The values of a probe's other features are drawn so that the
probe reaches that test.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import deepcopy
from random import Random
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.policies.reader import Observations
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.readers.values import as_seen
from gpmd_agent.regularizers.terms import Terms
from gpmd_agent.trees.domains import Domain, ListDomain, RowDomain, within_rules
from gpmd_agent.trees.features import Feature, Path, entry, with_entry
from gpmd_agent.trees.nodes import Node, Split, Test, decisions, routed
from gpmd_agent.trees.spellings import texts_like
from gpmd_envs.numerics.arrays import Bools
from gpmd_envs.play.adapters import Observation

# A probe is an observation on which exported code is checked against the tree. For a tree of a
# known model, at most this many states of each leaf are used as probes.
_STATES_IN_A_LEAF = 200
# The approximate number of probes for each node that tests a scorecard's total, which is a sum of
# points over several features.
_FOR_POINTS = 100
_NEW_CATEGORY = "a new category"


class Probe(NamedTuple):
    """An observation, and the action that the tree takes there."""

    observation: Any
    action: int
    # If one of the probe's cells is text in the log's own notation, such as "$1,111", this is the
    # feature of that cell. Otherwise it is None.
    spelled: Feature | None = None
    mask: Bools | None = None  # The action mask, if the exported code takes one.


class _Cell(NamedTuple):
    raw: Any
    code: float  # The number that ``Feature.of`` encodes ``raw`` as, which the tree's tests use.


def probes_for(root: Node, domain: Domain) -> list[Probe]:
    if isinstance(domain, ListDomain):
        return list(_listed_states(root, domain))
    maker = _RowMaker(domain) if isinstance(domain, RowDomain) else _ValueMaker(domain)
    tests = domain.tests(root)
    options = {}
    spellings = {}
    for i, feature in domain.tested(root).items():
        own = [test for test in tests if test.feature == i]
        options[i] = maker.cells(feature, own)
        spellings[i] = [x for each in domain.spellings_of(feature) for x in texts_like(each)]
    random = Random(0)
    observations = []
    spelled: list[Feature | None] = []
    for place, reaching in _tests_with_cells(root, options):
        for i in [place] if place in options else options:
            trials: list[tuple[object, Feature | None]] = [(cell.raw, None) for cell in options[i]]
            # If the node compares a score that is summed over several features, no single feature
            # is being tested, and each feature gets more trials.
            if place not in options:
                trials *= 1 + _FOR_POINTS // len(options) // max(len(trials), 1)
            for raw, spelled_as_logged in trials + [
                (text, domain.features[i]) for text in spellings[i]
            ]:
                cells = {k: random.choice(each).raw for k, each in reaching.items() if each}
                observations.append(maker.observation(cells | {i: raw}))
                spelled.append(spelled_as_logged)
    if not observations:
        observations, spelled = [maker.observation({})], [None]
    x = domain.with_points(domain.encoded(maker.batch(observations))[0])
    return list(map(Probe, observations, decisions(root, x)[0].argmax(axis=1).tolist(), spelled))


def with_masks(probes: list[Probe], root: Node, domain: Domain) -> list[Probe]:
    """Give the probes random masks, each of which allows some action that the hard rules allow."""
    rng = np.random.default_rng(0)
    upper = domain.common_bounds()[1]
    masks = rng.random((len(probes), len(upper))) < rng.random((len(probes), 1))
    masks[np.arange(len(probes)), rng.choice(np.flatnonzero(upper), len(probes))] = True
    seen = [probe.observation for probe in probes]
    batch: Observations
    if isinstance(domain, RowDomain):
        batch = _RowMaker(domain).batch(seen)
    else:
        batch = [(domain.spaces.observations.key(value), None) for value in seen]
    p, scores = decisions(root, domain.with_points(domain.encoded(batch)[0]))
    oracle = Oracle(Terms(upper=upper * masks), np.arange(len(masks)), len(upper), None)
    actions = within_rules(oracle, p, scores).argmax(axis=1).tolist()
    return [x._replace(action=a, mask=m) for x, a, m in zip(probes, actions, masks, strict=True)]


def _listed_states(root: Node, domain: ListDomain) -> Iterator[Probe]:
    for leaf, states in routed(root, domain.with_points(domain.matrix), domain.live_states):
        for state in states[:: 1 + len(states) // _STATES_IN_A_LEAF].tolist():
            yield Probe(domain.spaces.observations.value(state), int(leaf.p.argmax()))


def _tests_with_cells(
    node: Node, options: dict[int, list[_Cell]]
) -> Iterator[tuple[int, dict[int, list[_Cell]]]]:
    """For each test, yield its feature's index and the candidate values that can reach the test.

    ``options`` has the candidate values of each feature, keyed by the feature's index.
    """
    if not isinstance(node, Split):
        return
    place = node.test.feature
    yield place, options
    cells = options.get(place, [])
    holds = node.test.holds(np.array([cell.code for cell in cells], float))
    for child, side in (node.yes, True), (node.no, False):
        kept = [cell for cell, each in zip(cells, holds, strict=True) if each == side]
        yield from _tests_with_cells(child, options | {place: kept} if kept else options)


def _numbers_around(tests: Sequence[Test]) -> list[float]:
    """Return each threshold, a number just above it, and the integers on both sides of it."""
    numbers: list[float] = []
    for test in tests:
        limit = 0.0 if test.threshold is None or math.isinf(test.threshold) else test.threshold
        above = float(f"{limit + 1e-5 * (abs(limit) or 1):.7g}")
        numbers += [limit, above, float(math.floor(limit)), math.floor(limit) + 1.0]
    return list(dict.fromkeys(numbers))


class _RowMaker:
    """Makes probes (observations for checking exported code) in the form of a log's rows.

    A probe has a missing value for each feature that the tree does not test.
    """

    def __init__(self, domain: RowDomain) -> None:
        self.domain = domain
        self._kinds = dict(zip(domain.widths, domain.problem.kinds, strict=True))

    def cells(self, feature: Feature, tests: Sequence[Test]) -> list[_Cell]:
        raw: list[Hashable] = [None]
        if feature.categories is None:
            raw += [0, 1] if feature.flag else _numbers_around(tests)
        else:
            words = [each for each in feature.categories if isinstance(each, str)]
            raw += [*feature.categories, _NEW_CATEGORY]
            if len(feature.path) == 1:
                raw += [f" {word}\t" for word in words]
        codes = feature.of(as_seen(raw, self._kinds[feature.path[0]]))
        return list(map(_Cell, raw, codes.tolist()))

    def observation(self, cells: Mapping[int, object]) -> dict[Hashable, object]:
        paths = {feature.path: cells.get(i) for i, feature in enumerate(self.domain.features)}
        return {name: _nested(_below(paths, name)) for name in self.domain.widths}

    def batch(self, rows: Sequence[dict[Hashable, object]]) -> RowBatch:
        return RowBatch({name: [row[name] for row in rows] for name in self.domain.widths})


def _below(cells: Mapping[Path, object], step: object) -> dict[Path, object]:
    return {path[1:]: cell for path, cell in cells.items() if path[:1] == (step,)}


def _nested(cells: Mapping[Path, object]) -> object:
    """Return the smallest nested list or dict that has each of the ``cells`` at its path."""
    steps: list[Any] = [path[0] for path in cells if path]
    if not steps:
        return cells.get(())
    if all(isinstance(step, int) for step in steps):
        return [_nested(_below(cells, step)) for step in range(max(steps) + 1)]
    return {step: _nested(_below(cells, step)) for step in steps}


class _ValueMaker:
    """Makes probes (observations for checking exported code) in a Gymnasium space.

    Each probe is the same sample from the space, with some entries changed.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self._space: Any = deepcopy(domain.spaces.observations.space)
        self._space.seed(0)
        self._drawn = self._space.sample()

    def cells(self, feature: Feature, tests: Sequence[Test]) -> list[_Cell]:
        with np.errstate(all="ignore"):
            values = [with_entry(self._drawn, feature.path, x) for x in _numbers_around(tests)]
        raw = [entry(x, feature.path) for x in (self._drawn, *filter(self._space.contains, values))]
        return [_Cell(x, float(x)) for x in raw]

    def observation(self, cells: Mapping[int, Any]) -> Any:
        value = self._drawn
        for i, cell in cells.items():
            value = with_entry(value, self.domain.features[i].path, cell)
        return value

    def batch(self, values: Sequence[object]) -> list[Observation]:
        return [(self.domain.spaces.observations.key(value), None) for value in values]
