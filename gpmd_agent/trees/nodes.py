"""The nodes of a decision tree. They test a feature matrix, in which NaN is a missing value."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State


@dataclass(frozen=True)
class Test:
    """The test ``x ≤ threshold``, or, for a categorical feature, whether x is among ``codes``.

    ``if_missing`` is the result of the test for a missing value.
    """

    feature: int
    threshold: float | None
    codes: tuple[int, ...]
    if_missing: bool

    def holds(self, x: Floats) -> Bools:
        found = np.isin(x, self.codes) if self.threshold is None else x <= self.threshold
        return found | np.isnan(x) if self.if_missing else found


class Scorecard(NamedTuple):
    """An integer score: ``points[i]`` is added for each test ``tests[i]`` that holds."""

    tests: tuple[Test, ...]
    points: tuple[int, ...]

    def of(self, x: Floats) -> Floats:
        return np.array(self.points, float) @ [
            test.holds(x[:, test.feature]) for test in self.tests
        ]


@dataclass(frozen=True, eq=False)
class Leaf:
    p: Floats  # (A,) The probability of each action.
    scores: Floats  # (A,) A ranking of the actions, for when a rule forbids the actions of ``p``.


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


def is_same(one: Node, other: Node) -> bool:
    if isinstance(one, Leaf) or isinstance(other, Leaf):
        return isinstance(one, Leaf) and isinstance(other, Leaf) and np.array_equal(one.p, other.p)
    return one.test == other.test and is_same(one.yes, other.yes) and is_same(one.no, other.no)


def tests_of(node: Node) -> list[Test]:
    return [] if isinstance(node, Leaf) else [node.test, *tests_of(node.yes), *tests_of(node.no)]


def routed(node: Node, x: Floats, rows: Ints) -> Iterator[tuple[Leaf, Ints]]:
    """Yield each leaf that any of the ``rows`` of ``x`` reach, with the rows that reach it."""
    if isinstance(node, Leaf):
        yield node, rows
        return
    holds = node.test.holds(x[rows, node.test.feature])
    for child, some in ((node.yes, rows[holds]), (node.no, rows[~holds])):
        if len(some):
            yield from routed(child, x, some)


def decisions(node: Node, x: Floats) -> tuple[Floats, Floats]:
    """Return the (n, A) probabilities and scores of the leaves that the rows of ``x`` reach."""
    p, scores = np.empty((2, len(x), len(leaves_of(node)[0].p)))
    for leaf, rows in routed(node, x, np.arange(len(x))):
        p[rows] = leaf.p
        scores[rows] = leaf.scores
    return p, scores


def leaf_at(node: Node, row: list[float]) -> Leaf:
    """Return the leaf that a single row reaches. This avoids the overhead of NumPy arrays."""
    while isinstance(node, Split):
        test = node.test
        x = row[node.test.feature]
        if x != x:
            holds = test.if_missing
        else:
            holds = x in test.codes if test.threshold is None else x <= test.threshold
        node = node.yes if holds else node.no
    return node


def replaced(node: Node, old: Test | Leaf, new: Test | Node) -> Node:
    if isinstance(node, Leaf):
        return new if node is old and not isinstance(new, Test) else node
    test = new if node.test is old and isinstance(new, Test) else node.test
    return Split(test, replaced(node.yes, old, new), replaced(node.no, old, new))


def described_node(node: Node) -> State:
    if isinstance(node, Leaf):
        return vars(node)
    return {"test": vars(node.test), "yes": described_node(node.yes), "no": described_node(node.no)}


def restored_node(state: State) -> Node:
    if "test" not in state:
        return Leaf(**state)
    return Split(Test(**state["test"]), restored_node(state["yes"]), restored_node(state["no"]))
