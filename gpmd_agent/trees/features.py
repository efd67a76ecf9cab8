"""The entries of an observation that a tree can test, in the user's own names and units."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_agent.problems.columns import RAREST
from gpmd_agent.problems.encoding import Encoder
from gpmd_agent.readers.states import Columns
from gpmd_agent.readers.values import LABELS, NUMBERS, is_numeric, kind_of, value_of
from gpmd_envs.files.canonical import Lookup, Record, as_label
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.spaces.windows import NEWEST, PAST_ACTIONS

_MOST_CATEGORIES = 200  # Of one feature. With more it is an id or free text.
# Among this many categories or fewer, none counts as rare.
_FEW = 8
# Among more, one is rare if it has less than this share of the mean count.
_RARE = 0.1
Path = tuple[Hashable, ...]


@dataclass(frozen=True)
class Feature:
    """A number, or one of some ``categories``. ``path`` indexes an observation down to it.

    Attributes:
        blanks: The words that stand for a missing category.
        flag: Whether it is a number that was only ever 0 or 1 in a log, as true and false are.
    """

    name: str
    path: Path
    categories: Sequence[Hashable] | None = None
    blanks: Sequence[str] = field(default_factory=tuple)
    flag: bool = False

    def of(self, cells: Any) -> Floats:
        """Numbers, or the places of categories with −1 for a new one. NaN is missing."""
        if self.categories is None and is_numeric(cells):
            return cells.astype(float)
        return np.array([self._code(cell) for cell in cells], float)

    def _code(self, cell: Any) -> float:
        if self.categories is None:
            with suppress(TypeError, ValueError):
                return float(cell)
            return np.nan
        label = as_label(cell)
        place = None if label is None else self._lookup.find(label)
        if place is not None:
            return place
        return np.nan if label in (None, "", *self.blanks) else -1

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.categories or ())


def entry(value: Any, path: Path) -> Any:
    for step in path:
        if value is None or isinstance(value, float):  # A missing vector has missing entries.
            return None
        value = value[step]
    return value


def matrix_of_columns(features: Sequence[Feature], columns: Columns) -> Floats:
    """Each path begins with a heading."""
    x = np.empty((len(next(iter(columns.values()))), len(features)))
    for i, feature in enumerate(features):
        cells = columns[feature.path[0]]
        rest = feature.path[1:]
        if is_numeric(cells):
            x[:, i] = feature.of(cells[(slice(None), *rest)])
        else:
            x[:, i] = feature.of([entry(cell, rest) for cell in cells] if rest else cells)
    return x


def matrix_of_labels(features: Sequence[Feature], labels: Sequence[Any]) -> Floats:
    x = np.empty((len(labels), len(features)))
    for i, feature in enumerate(features):
        x[:, i] = feature.of([part_of_label(label, feature.path) for label in labels])
    return x


def features_of_columns(
    columns: Columns, categories: Collection[Any], visits: Floats | None = None
) -> list[Feature]:
    """Dates, ids and free text are left out: a rule on those would not carry over to new rows.

    The columns under the headings ``categories`` hold labels, even if those are numbers. If the
    ``visits`` of each row are given, a category needs as many rows as it does for a network.
    """
    features = []
    for name, cells in columns.items():
        if name is None or kind_of(cells, ".") not in (NUMBERS, LABELS):
            continue
        for path in dict.fromkeys(p for cell in cells[:100] for p in _paths(cell) if _has(cell)):
            parts = cells[(slice(None), *path)] if is_numeric(cells) else None
            parts = [entry(x, path) for x in cells] if parts is None else parts
            declared = name in categories and not path  # The entries of a vector may be numbers.
            found = _feature_of_cells(_name(str(name), path), (name, *path), parts, declared)
            features += [_as_logged(feature, parts, visits) for feature in found]
    return features


def features_of_labels(labels: Sequence[Any]) -> list[Feature]:
    """Where labels differ in their form, an entry is missing from those that lack it."""
    paths = dict.fromkeys(path for label in labels[:2000] for path in _paths(label))
    fields = next((x._fields for x in labels[:2000] if hasattr(x, "_fields")), None)
    features = []
    for path in paths:
        named = (fields[path[0]], *path[1:]) if fields and path else path
        name = _name(named[0], named[1:]) if named and type(named[0]) is str else None
        parts = [part_of_label(label, path) for label in labels]
        features += _feature_of_labels(name or _name("state", path), path, parts)
    return features


def features_of_space(space: gym.Space) -> tuple[list[Feature], list[int], list[int]]:
    """Also each one's column in an ordinal ``Encoder``'s inputs, and what to add to that."""
    features: list[Feature] = []
    columns: list[int] = []
    offsets: list[int] = []

    def walk(encoder: Encoder, path: Path, first: int) -> None:
        own = encoder.space
        for name, part in encoder.parts.items():
            walk(part, (*path, name), first)
            first += part.width
        if not (encoder.parts or isinstance(own, spaces.Text)):
            starts = np.broadcast_to(getattr(own, "start", 0), own.shape)
            for i, index in enumerate(np.ndindex(own.shape)):
                whole = (*path, *index)
                named = bool(whole) and type(whole[0]) is str
                name = _name(str(whole[0]), whole[1:]) if named else _name("observation", whole)
                features.append(Feature(name, whole))
                columns.append(first + i)
                offsets.append(int(starts[index]))

    walk(Encoder(space, True), (), 0)
    return features, columns, offsets


def renamed(features: list[Feature], names: Sequence[str] | None) -> list[Feature]:
    if names is None:
        return features
    if isinstance(names, str) or len(names) != len(features):
        own = ", ".join(feature.name for feature in features[:8])
        raise ValueError(f"names must have one for each of {len(features)} features: {own}")
    return [replace(x, name=str(name)) for x, name in zip(features, names, strict=True)]


def named_by_age(space: Any, features: list[Feature], names: Sequence[str] | None) -> list[Feature]:
    """Those of a window, such as "reading 2 steps ago". ``names`` are for one observation."""
    now = [feature for feature in features if feature.path[0] == NEWEST]
    own = {feature.path[1:]: feature.name for feature in renamed(now, names)}
    named = []
    for feature in features:
        part, *path = feature.path
        if part == NEWEST:
            named.append(replace(feature, name=own[tuple(path)]))
            continue
        array = space[part]
        depth = 0  # The age is the first index into an array.
        while isinstance(array, spaces.Dict | spaces.Tuple):
            array = array[path[depth]]  # type: ignore[index, call-overload]
            depth += 1
        age = int(path.pop(depth)) + 1  # type: ignore[call-overload]
        name = _name("action", tuple(path)) if part == PAST_ACTIONS else own[tuple(path)]
        named.append(replace(feature, name=f"{name} {age} step{'s' * (age > 1)} ago"))
    return named


def _feature_of_labels(name: str, path: Path, labels: Sequence[Any]) -> list[Feature]:
    """None or one. Every label of a model is a state of its own, whatever it looks like.

    A single word among numbers can be told from them as the missing value, but several cannot.
    """
    distinct = list(dict.fromkeys(map(as_label, labels)))
    given = [label for label in distinct if label is not None]
    numbers = sum(isinstance(label, Real) for label in given)
    mostly_numbers = numbers > 4 * (len(given) - numbers)
    listable = len(given) <= _MOST_CATEGORIES
    if mostly_numbers and (len(distinct) - numbers <= 1 or not listable):
        return [Feature(name, path)]
    return [Feature(name, path, given)] if listable else []


def _feature_of_cells(name: str, path: Path, cells: Any, declared: bool) -> list[Feature]:
    """None or one, for a log's column. Words such as "NA" stand for a missing value there."""
    labels = [] if is_numeric(cells) else list(dict.fromkeys(map(as_label, cells)))
    blanks = [x for x in labels if isinstance(x, str) and x and value_of(x) == ""]
    given = [x for x in labels if x not in (None, "", *blanks)]
    numbers = sum(isinstance(x, Real) for x in given)
    if is_numeric(cells) or (numbers > 4 * (len(given) - numbers) and not declared):
        return [Feature(name, path)]
    return [Feature(name, path, given, blanks)] * (len(given) <= _MOST_CATEGORIES)


def _as_logged(feature: Feature, cells: Any, visits: Floats | None) -> Feature:
    """Of many categories, the rare ones are never named: they would fit noise, in long lists."""
    x = feature.of(cells)
    values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    if feature.categories is None:
        return replace(feature, flag=values.tolist() == [0, 1])
    common = values[counts >= _RARE * len(x) / len(values)] if len(values) > _FEW else values
    if visits is not None:
        common = common[[visits[x == code].sum() >= RAREST for code in common]]
    return replace(feature, categories=[feature.categories[int(code)] for code in common])


def _has(cell: Any) -> bool:
    return as_label(cell) is not None


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, Mapping | Record):
        parts: Any = dict(iter(value) if isinstance(value, Record) else value).items()
    elif isinstance(value, tuple | list) or np.ndim(value):
        parts = enumerate(value)
    else:
        yield ()
        return
    for step, part in parts:
        yield from ((step, *rest) for rest in _paths(part))


def part_of_label(label: Any, path: Path) -> Any:
    """None unless the label has a single value there."""
    for step in path:
        if not isinstance(label, tuple):
            return None
        try:
            label = label[step]  # type: ignore[call-overload]
        except (LookupError, TypeError):
            return None
    return None if isinstance(label, tuple) else label


def _name(first: Any, path: Path) -> str:
    return str(first) + "".join(f"[{step}]" for step in path)
