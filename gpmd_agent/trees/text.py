"""Formats a tree as text."""

import math
import re
from collections.abc import Hashable, Iterator

import numpy as np

from gpmd_agent.trees.domains import Domain
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.leaf_gains import LeafGains
from gpmd_agent.trees.nodes import Leaf, Node, Split, Test
from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.writing import label_text

# The comment that is written into an exported tree whose own if-conditions ("tests") already
# exclude the masked actions. Those conditions rely on how the action mask depended on the
# observation while the tree was being learned.
KEEPS_MASK = "These tests keep the action mask as it was when the tree was made."


def as_rules(root: Node, domain: Domain, gains: LeafGains | None) -> str:
    remarks = iter(gains_in_words(gains))

    def lines(node: Node, indent: str) -> Iterator[str]:
        word = "if"
        while isinstance(node, Split):
            yield f"{indent}{word} {condition(node.test, domain)}:"
            yield from lines(node.yes, indent + "    ")
            node = node.no
            word = "elif"
        yield from [f"{indent}else:"] * (word != "if")
        remark = f"  # {next(remarks)}" if gains else ""
        yield indent + "    " * (word != "if") + decision(node, domain) + remark

    return "\n".join([*scorecard(domain), *lines(root, ""), *notes(root, domain, gains)])


def gains_in_words(gains: LeafGains | None) -> list[str]:
    """Return a remark for each leaf, with its share of the rows and its gain."""
    remarks = []
    for share, gain, (low, high) in gains.leaves if gains else ():
        known = "" if math.isnan(gain) else f", gain {gain:+.3g} ({low:+.3g} to {high:+.3g})"
        remarks.append(f"{100 * share:.3g}% of rows{known}")
    return remarks


def scorecard(domain: Domain) -> list[str]:
    """Return the printed lines of the tree's scorecard, or no lines if it has none.

    A scorecard is a list of conditions that each add some points. The tree may test their sum.
    """
    if not domain.scorecard:
        return []
    terms = zip(*domain.scorecard, strict=True)
    lines = [f"    {points:+} if {condition(test, domain)}" for test, points in terms]
    return [f"{domain.columns[-1].name} = the sum of", *lines]


def notes(root: Node, domain: Domain, gains: LeafGains | None) -> list[str]:
    """Return the notes that are printed below the tree.

    They say which rules can overrule the tree, whether the tree's own tests enforce the action
    mask, and what the leaves' gains are measured against.
    """
    found = []
    if rules := domain.rules_beside(root):
        found.append(
            f"These come first: {rules}. What they forbid goes to the leaf's next best action."
        )
    if domain.mask_features:
        names = " and ".join(map(_on_one_line, domain.mask_features))
        found.append(f"The tests keep the action mask, which was seen to depend only on {names}.")
    if gains:
        found.append(
            f"Each gain is for one row, over {gains.other}. Its 95% interval allows for the "
            "choice of the tree."
        )
    return found


def condition(test: Test, domain: Domain) -> str:
    feature = domain.columns[test.feature]
    name = _on_one_line(feature.name)
    if test.threshold == math.inf:
        return f"{name} is not missing"
    labels = sorted(map(_on_one_line, chosen(test, feature)), key=_in_order)
    if test.threshold is not None:
        known = f"{name} is false" if feature.flag else f"{name} <= {number(test.threshold)}"
    elif len(labels) == 1:
        known = f"{name} is {labels[0]}"
    else:
        quoted = any(mark in label for label in labels for mark in ";()")
        known = f"{name} in ({'; '.join(map(repr if quoted else str, labels))})"
    return known + " or is missing" * test.if_missing


def chosen(test: Test, feature: Feature) -> list[Hashable]:
    categories = feature.categories or ()
    return [categories[code] for code in test.codes if code >= 0]


def decision(leaf: Leaf, domain: Domain) -> str:
    def name(action: int) -> str:
        label = (domain.action_names or domain.spaces.axes.actions)[action]
        single = isinstance(label, tuple) and len(label) == 1
        return _on_one_line(as_label(label[0] if single else label))  # type: ignore[index]

    taken = [a for a in np.argsort(-leaf.p, kind="stable").tolist() if leaf.p[a] > 0]
    return ", ".join(name(a) + f" ({100 * leaf.p[a]:.3g}%)" * (len(taken) > 1) for a in taken)


def number(value: float) -> str:
    """Return the shortest text that parses back to ``value``."""
    return str(int(value)) if value == int(value) and abs(value) < 1e15 else repr(value)


def _in_order(text: str) -> list[int | str]:
    """Return a key for natural sorting, in which "9" comes before "10"."""
    return [int(x) if i % 2 else x for i, x in enumerate(re.split("([0-9]{1,18})", text))]


def _on_one_line(label: Hashable) -> str:
    text = label if isinstance(label, str) else label_text(label)
    return text if text.isprintable() else repr(text)
