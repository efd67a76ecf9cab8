"""Removes the logged data that a tree does not need, before the tree is saved or exported."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from gpmd_agent.trees.domains import Domain, RowDomain
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.nodes import Leaf, Node, Scorecard, Split, Test
from gpmd_agent.trees.spellings import masked_numbers
from gpmd_envs.files.canonical import Lookup
from gpmd_envs.files.cells import label as typed_label


def reduced(root: Node, domain: Domain) -> tuple[Node, Domain]:
    """Return an equivalent tree, and a domain without the features and categories it never tests.

    The domain describes the tree's inputs. If it was built from a log, it holds values from that
    log. It keeps the heading of every column, since the tree still takes entire rows of the log,
    and the hard rules may read any column. The domain of a model or an environment holds no logged
    data, and is returned as it is.
    """
    if not isinstance(domain, RowDomain):
        return root, domain
    tests = domain.tests(root)
    features = {
        i: _with_named_categories(feature, [test for test in tests if test.feature == i])
        for i, feature in domain.tested(root).items()
    }
    # Map each old feature index to its new index. If the tree has a scorecard (a sum of points over
    # several tests), its total acts as one more feature, with the index after the last.
    places = {old: new for new, old in enumerate([*features, len(domain.features)])}

    def moved(test: Test) -> Test:
        codes = test.codes
        if test.threshold is None:
            labels = domain.features[test.feature].categories or ()
            kept = list(features[test.feature].categories or ())
            codes = tuple(kept.index(labels[code]) if code >= 0 else code for code in codes)
        return replace(test, feature=places[test.feature], codes=codes)

    def rebuilt(node: Node) -> Node:
        if isinstance(node, Leaf):
            return node
        return Split(moved(node.test), rebuilt(node.yes), rebuilt(node.no))

    small = RowDomain(
        list(features.values()),
        domain.regularizer,
        domain.widths,
        domain.problem.kinds,
        domain.spaces.axes.actions,
        domain.table_rules and domain.table_rules.without_ordinary_states(),
    )
    small.masked = domain.masked
    small.action_names = domain.action_names
    if domain.scorecard:
        conditions, points = domain.scorecard
        small.scorecard = Scorecard(tuple(map(moved, conditions)), points)
    for feature in small.features:
        if texts := domain.spellings_of(feature):
            small.spellings[feature.path[0]] = _needed_spellings(feature, texts)
    return rebuilt(root), small


def _with_named_categories(feature: Feature, tests: Sequence[Test]) -> Feature:
    """Return the feature with only the categories that the ``tests`` name.

    A dropped category is then read as an unknown category. No test names either, so the tree's
    decisions do not change. Two kinds of category are kept although no test names them:

    - A category that would be read as a named one if it were dropped, as "07" would be read as "7".
    - A category that equals the column's name, because the SQL export must know about it.
    """
    if feature.categories is None:
        return feature
    named = {feature.categories[code] for test in tests for code in test.codes if code >= 0}
    lookups = [Lookup([label]) for label in named]

    def is_needed(label: Hashable) -> bool:
        return label == feature.name or any(each.find(label) is not None for each in lookups)

    return replace(feature, categories=list(filter(is_needed, feature.categories)))


def _needed_spellings(feature: Feature, texts: list[str]) -> list[str]:
    if feature.categories is None:
        return masked_numbers(texts)
    return [text for text in texts if feature.of([typed_label(text)])[0] != -1]
