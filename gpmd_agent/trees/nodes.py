"""A tree of tests on a matrix of features, in which NaN is a missing value."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State


@dataclass(frozen=True)
class Test:
    """``x ≤ threshold``, or for a feature with categories, whether x is among ``codes``."""

    feature: int
    threshold: float | None
    codes: tuple[int, ...]
    if_missing: bool

    def holds(self, x: Floats) -> Bools:
        found = np.isin(x, self.codes) if self.threshold is None else x <= self.threshold
        return found | np.isnan(x) if self.if_missing else found


class Scorecard(NamedTuple):
    """A sum of whole ``points``, one for each of the ``tests`` that holds."""

    tests: tuple[Test, ...]
    points: tuple[int, ...]

    def of(self, x: Floats) -> Floats:
        return np.array(self.points, float) @ [
            test.holds(x[:, test.feature]) for test in self.tests
        ]


@dataclass(frozen=True, eq=False)
class Leaf:
    p: Floats  # (A,)
    scores: Floats  # (A,) They rank the actions, in case a rule forbids those of ``p``.


@dataclass(frozen=True, eq=False)
class Split:
    test: Test
    yes: "Node"
    no: "Node"


Node = Leaf | Split


def leaves_of(node: Node) -> list[Leaf]:
    return [node] if isinstance(node, Leaf) else leaves_of(node.yes) + leaves_of(node.no)


def is_deterministic(node: Node) -> bool:
    return all(leaf.p.max() == 1 for leaf in leaves_of(node))


def tests_of(node: Node) -> list[Test]:
    return [] if isinstance(node, Leaf) else [node.test, *tests_of(node.yes), *tests_of(node.no)]


def routed(node: Node, x: Floats, rows: Ints) -> Iterator[tuple[Leaf, Ints]]:
    """Each leaf, with those of the ``rows`` of ``x`` that reach it, if any do."""
    if isinstance(node, Leaf):
        yield node, rows
        return
    holds = node.test.holds(x[rows, node.test.feature])
    for child, some in ((node.yes, rows[holds]), (node.no, rows[~holds])):
        if len(some):
            yield from routed(child, x, some)


def decisions(node: Node, x: Floats) -> tuple[Floats, Floats]:
    """The (n, A) distributions and scores of the leaves that the rows reach."""
    p, scores = np.empty((2, len(x), len(leaves_of(node)[0].p)))
    for leaf, rows in routed(node, x, np.arange(len(x))):
        p[rows] = leaf.p
        scores[rows] = leaf.scores
    return p, scores


def leaf_at(node: Node, row: list[float]) -> Leaf:
    """For one row, with no arrays."""
    while isinstance(node, Split):
        test = node.test
        x = row[node.test.feature]
        if x != x:
            holds = test.if_missing
        else:
            holds = x in test.codes if test.threshold is None else x <= test.threshold
        node = node.yes if holds else node.no
    return node


def replaced(node: Node, old: Test | Leaf, new: Test | Leaf) -> Node:
    if isinstance(node, Leaf):
        return new if node is old and isinstance(new, Leaf) else node
    test = new if node.test is old and isinstance(new, Test) else node.test
    return Split(test, replaced(node.yes, old, new), replaced(node.no, old, new))


def described_node(node: Node) -> State:
    if isinstance(node, Leaf):
        return vars(node)
    return {"test": vars(node.test), "yes": described_node(node.yes), "no": described_node(node.no)}


def restored_node(state: Any) -> Node:
    if "test" not in state:
        return Leaf(**state)
    return Split(Test(**state["test"]), restored_node(state["yes"]), restored_node(state["no"]))
