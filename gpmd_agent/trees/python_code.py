"""A tree as a Python function with no imports.

The user's names and labels appear only inside literals.
"""

import math
from collections.abc import Hashable, Iterator

import numpy as np

from gpmd_agent.readers.values import MISSING
from gpmd_agent.trees.domains import Domain, ListDomain, RowDomain
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.nodes import Node, Split, Test, leaves_of
from gpmd_agent.trees.text import KEEPS_MASK, chosen, number
from gpmd_envs.files.canonical import Record

_CELL = '''def _cell(value, *path):
    """The entry of an observation that ``path`` leads to, or None where it is missing."""
    for step in path:
        if isinstance(step, tuple):  # A name, and its position in a row that has no names.
            step = step[0] if hasattr(value, "keys") else step[1]
            if step is None:
                continue
        if value is None or isinstance(value, float):
            return None
        value = value[step]
    if isinstance(value, str):
        return value.strip().strip("\\0\\u200b\\ufeff")
    return None if str(value).lower() in ("none", "nan", "<na>", "nat") else value
'''
# The replacement for ``_CELL`` if the observations are a model's states. Their labels are used as
# they are, with no cleaning, and may differ in structure.
_PART = '''def _cell(value, *path):
    """The entry of a state that ``path`` leads to, or None if it has none there."""
    for step in path:
        if isinstance(value, str):
            return None
        try:
            value = dict(value)[step] if isinstance(step, str) else value[step]
        except (LookupError, TypeError, ValueError):
            return None
    return None if isinstance(value, (tuple, list, dict)) else value
'''
_NUMBER = f'''def _number(name, cell, words=()):
    """NaN, which fails every comparison, for a missing cell or one of the known ``words``."""
    if cell is None or (isinstance(cell, str) and " ".join(cell.split()) in words):
        return float("nan")
    if not isinstance(cell, str):
        return float(cell)
    text = cell.lower()
    if text in {tuple(sorted(MISSING))!r}:
        return float("nan")
    text = {{"true": "1", "false": "0"}}.get(text, text)
    text = "".join(letter for letter in text if letter not in "$€£¥").strip()
    if text.endswith("%") and "e" not in text:
        text = text[:-1].strip() + "e-2"
    whole, dot, fraction = text.partition(".")
    first, *groups = whole.removesuffix("e-2").split(",")
    first = first.lstrip("+-")
    if 0 < len(first) < 4 and first[0] != "0" and all(len(group) == 3 for group in groups):
        text = whole.replace(",", "") + dot + fraction  # The commas group thousands.
    elif len(groups) == 1 and not dot:
        text = text.replace(",", ".")
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"cannot read {{cell!r}} in {{name!r}} as a number") from None
'''
_CATEGORY = '''def _category(name, cell, categories):
    """The category that ``cell`` stands for, or else the cell itself. None if it is missing."""
    if cell is None or cell in categories:
        return cell
    alike = [each for each in categories if _meaning(each) == _meaning(cell)]
    if len(alike) == 1:
        return alike[0]
    if any("\\u0300" <= letter <= "\\u036f" or letter in "\\u3099\\u309a" for letter in str(cell)):
        raise ValueError(f"cannot read {cell!r} in {name!r}; normalize its accents to NFC")
    return None if cell == "" else cell


def _meaning(label):
    """What numbers and flags have in common with their text."""
    text = str(label).strip()
    text = text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text
    if text.lower() in ("true", "false"):
        return int(text.lower() == "true")
    for kind in (int, float) if text[-1:].isdigit() and "_" not in text else ():
        try:
            return kind(text)
        except ValueError:
            pass
    return text
'''
_LABEL = '''def _label(name, cell, labels):
    """One of the model's ``labels``, or None. The rules for any other label are not known."""
    label = _category(name, cell, labels)
    if label is not None and label not in labels:
        raise ValueError(f"the model has no {name} {cell!r}; it has {labels}")
    return label
'''
_FIRST_ALLOWED = '''def _first_allowed(ranking, action_mask):
    """The first of the ACTIONS in ``ranking`` whose flag in ``action_mask`` is set."""
    if len(action_mask) != len(ACTIONS):
        raise ValueError(f"action_mask must have a flag for each of the actions {ACTIONS}")
    for position in ranking:
        if action_mask[position] > 0:
            return ACTIONS[position]
    raise ValueError("action_mask allows none of the actions that the rules allow")
'''


def as_python(root: Node, domain: Domain, takes_mask: bool = False) -> str:
    features = domain.tested(root)
    keys = _keys(features)

    def condition(test: Test) -> str:
        if test.feature == len(domain.features):
            return f"points <= {number(test.threshold or 0)}"
        feature = features[test.feature]
        cell = f"row[{keys[test.feature]!r}]"
        if test.threshold is None:
            labels = chosen(test, feature) + [None, *feature.blanks] * test.if_missing
            return f"{cell} in {_literal(labels)}"
        limit = _literal(test.threshold) if test.threshold == math.inf else number(test.threshold)
        return f"not {cell} > {limit}" if test.if_missing else f"{cell} <= {limit}"

    def lines(node: Node, indent: str) -> Iterator[str]:
        while isinstance(node, Split):
            yield f"{indent}if {condition(node.test)}:"
            yield from lines(node.yes, indent + "    ")
            node = node.no
        if takes_mask:
            yield f"{indent}return _first_allowed({domain.choices_of(node)}, action_mask)"
        else:
            yield f"{indent}return {_literal(action_value(domain, int(node.p.argmax())))}"

    parts = [f'"""A decision tree of {len(leaves_of(root))} leaves, from gpmd-agent."""\n']
    body = [f"def predict(observation{', action_mask' * takes_mask}):"]
    if takes_mask:
        actions = [action_value(domain, i) for i in range(len(domain.spaces.actions))]
        parts.append(f"ACTIONS = {_literal(actions)}\n")
    elif domain.mask_features:
        body.append(f"    # {KEEPS_MASK}")
    if isinstance(domain, ListDomain) and domain.by_position:
        parts.append(f"STATES = {_literal(list(domain.labels))}\n")
        body.append("    observation = STATES[observation]")
    body.append("    row = _read(observation)")
    body += ["    points = 0"] * bool(domain.scorecard)
    for test, points in zip(*(domain.scorecard or ()), strict=True):
        body += [f"    if {condition(test)}:", f"        points += {points}"]
    parts.append("\n".join([*body, *lines(root, "    "), ""]))
    readings = [f"        {keys[i]!r}: {_reading(x, domain)}," for i, x in features.items()]
    parts.append("\n".join(["def _read(observation):", "    return {", *readings, "    }", ""]))
    parts.append(_PART if isinstance(domain, ListDomain) else _CELL)
    parts += [_FIRST_ALLOWED] * takes_mask
    kinds = {feature.categories is None for feature in features.values()}
    parts += [_NUMBER] * (True in kinds) + [_CATEGORY] * (False in kinds)
    parts += [_LABEL] * (False in kinds and isinstance(domain, ListDomain))
    return "\n\n".join(parts)


def action_value(domain: Domain, action: int) -> object:
    """Return the value that the exported function gives for an action: its name, or itself."""
    if domain.action_names:
        return domain.action_names[action]
    return _plain(domain.spaces.actions.value(action))


def _keys(features: dict[int, Feature]) -> dict[int, str]:
    """Return the name of each feature, with underscores appended to make the names distinct."""
    keys: dict[int, str] = {}
    for i, feature in features.items():
        key = feature.name
        while key in keys.values():
            key += "_"
        keys[i] = key
    return keys


def _reading(feature: Feature, domain: Domain) -> str:
    cell = f"_cell({', '.join(['observation', *map(repr, _steps(feature, domain))])})"
    if feature.categories is not None:
        reader = "_label" if isinstance(domain, ListDomain) else "_category"
        return f"{reader}({feature.name!r}, {cell}, {_literal(list(feature.categories))})"
    words = domain.words_among(feature)
    return f"_number({feature.name!r}, {cell}{f', {_literal(words)}' * bool(words)})"


def _steps(feature: Feature, domain: Domain) -> list[Hashable]:
    """Return the path by which the exported ``_cell`` finds the feature in an observation.

    A log's row may be given as a mapping, as a sequence, or as a bare cell if the log has only one
    column. So the first step is a pair of the column's name and its position, which is None for a
    single column.
    """
    if not isinstance(domain, RowDomain):
        return list(feature.path)
    names = list(domain.widths)
    position = names.index(feature.path[0]) if len(names) > 1 else None
    return [(feature.path[0], position), *feature.path[1:]]


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict | Record):
        return {
            name: _plain(part)
            for name, part in dict(iter(value) if isinstance(value, Record) else value).items()
        }
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, str):
        return str.__str__(value)
    return value if isinstance(value, int | float | None) else str(value)


def _literal(value: object) -> str:
    value = _plain(value)
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    return f"[{', '.join(map(_literal, value))}]" if isinstance(value, list) else repr(value)
