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
from gpmd_agent.readers.values import LABELS, NUMBERS, Cells, is_numeric, kind_of, value_of
from gpmd_envs.files.canonical import Lookup, Record, as_label
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.windows import NEWEST, PAST_ACTIONS

# A feature with more categories than this is taken to be an id or free text, and is left out.
_MOST_CATEGORIES = 200
# If a feature has at most this many categories, none is dropped for being relatively rare.
_FEW = 8
# If a feature has more than ``_FEW`` categories, a category is rare when its count is below this
# share of the mean count.
_RARE = 0.1
Path = tuple[Hashable, ...]


@dataclass(frozen=True)
class Feature:
    """One entry of an observation, which is either a number or one of several categories.

    Attributes:
        name: The name under which the feature is printed and exported.
        path: The keys and indices that lead from an observation to this entry.
        categories: The labels of a categorical feature, or None for a numeric feature.
        blanks: The words, such as "NA", that stand for a missing value in a categorical feature.
        flag: Whether the feature is numeric and had only the values 0 and 1 in the log, as a
            Boolean column does.
    """

    name: str
    path: Path
    categories: Sequence[Hashable] | None = None
    blanks: Sequence[str] = field(default_factory=tuple)
    flag: bool = False

    def of(self, cells: Any) -> Floats:
        """Encode raw ``cells`` as floats, with NaN for a missing value.

        A category is encoded as its index in ``categories``, and an unknown category as −1.
        """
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


def with_entry(value: Any, path: Path, number: float) -> Any:
    """Return a copy of ``value`` with ``number`` at ``path``, cast to that entry's dtype."""
    if isinstance(value, Mapping):
        return {**value, path[0]: with_entry(value[path[0]], path[1:], number)}
    if isinstance(value, tuple):
        parts = enumerate(value)
        return tuple(with_entry(x, path[1:], number) if i == path[0] else x for i, x in parts)
    array = np.array(value)
    array[path] = np.asarray(number).astype(array.dtype)  # type: ignore[index]
    return array if isinstance(value, np.ndarray) else array[()]


def matrix_of_columns(features: Sequence[Feature], columns: Columns) -> Floats:
    """Return the (n, features) matrix of a log's columns.

    The first element of each feature's path is the heading of its column.
    """
    x = np.empty((len(next(iter(columns.values()))), len(features)))
    for i, feature in enumerate(features):
        cells = columns[feature.path[0]]
        rest = feature.path[1:]
        if is_numeric(cells):
            x[:, i] = feature.of(cells[(slice(None), *rest)])
        else:
            x[:, i] = feature.of([entry(cell, rest) for cell in cells] if rest else cells)
    return x


def matrix_of_labels(features: Sequence[Feature], labels: Sequence[Hashable]) -> Floats:
    x = np.empty((len(labels), len(features)))
    for i, feature in enumerate(features):
        x[:, i] = feature.of([part_of_label(label, feature.path) for label in labels])
    return x


def features_of_columns(
    columns: Columns, categories: Collection[Hashable], visits: Floats | None = None
) -> list[Feature]:
    """Return the features in a log's columns.

    Dates, ids and free text are left out, because a rule on them would not generalize to new rows.

    Args:
        columns: The cells of the log's states, by heading.
        categories: The headings of the columns that hold labels, even if the labels are numbers.
        visits: The number of logged steps for each row of ``columns``. If this is given, a category
            is kept only if it has at least ``RAREST`` steps. Networks drop rare categories from
            their inputs by the same rule.
    """
    features = []
    for name, cells in columns.items():
        if name is None or kind_of(cells, ".") not in (NUMBERS, LABELS):
            continue
        for path in dict.fromkeys(p for cell in cells[:100] for p in _paths(cell) if _has(cell)):
            parts = cells[(slice(None), *path)] if is_numeric(cells) else None
            parts = [entry(x, path) for x in cells] if parts is None else parts
            # ``categories`` may name a column of vectors although the vectors' entries are numbers.
            # So only a column of scalars is treated as categorical for being named there.
            declared = name in categories and not path
            found = _feature_of_cells(_name(str(name), path), (name, *path), parts, declared)
            features += [_as_logged(feature, parts, visits) for feature in found]
    return features


def features_of_labels(labels: Sequence[Any]) -> list[Feature]:
    """Return the features in the labels of a model's states.

    If the labels differ in structure, a feature counts as missing in the labels that lack it.
    """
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
    """Return the features of a Gymnasium space, and a column and an offset for each feature.

    A feature's value is that column of an ordinal ``Encoder``'s output, plus the offset.
    """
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
    """Name the features of a window of past steps by their age, as in "reading 2 steps ago".

    ``names`` are the user's names for the entries of a single observation.
    """
    now = [feature for feature in features if feature.path[0] == NEWEST]
    own = {feature.path[1:]: feature.name for feature in renamed(now, names)}
    named = []
    for feature in features:
        part, *path = feature.path
        if part == NEWEST:
            named.append(replace(feature, name=own[tuple(path)]))
            continue
        array = space[part]
        depth = 0  # The age is the first array index in the path, after any Dict and Tuple keys.
        while isinstance(array, spaces.Dict | spaces.Tuple):
            array = array[path[depth]]  # type: ignore[index, call-overload]
            depth += 1
        age = int(path.pop(depth)) + 1  # type: ignore[call-overload]
        name = _name("action", tuple(path)) if part == PAST_ACTIONS else own[tuple(path)]
        named.append(replace(feature, name=f"{name} {age} step{'s' * (age > 1)} ago"))
    return named


def _feature_of_labels(name: str, path: Path, labels: Sequence[Hashable]) -> list[Feature]:
    """Return a list with the feature for one entry of the states' labels, or an empty list.

    In a model, different labels name different states, even if a label such as "NA" looks like a
    missing value. A numeric feature encodes every string as NaN. It can therefore tell a single
    string from the numbers, but cannot tell several strings apart. So if the labels include several
    strings, the feature is categorical. The list is empty if there would be too many categories.
    """
    distinct = list(dict.fromkeys(map(as_label, labels)))
    given = [label for label in distinct if label is not None]
    numbers = sum(isinstance(label, Real) for label in given)
    mostly_numbers = numbers > 4 * (len(given) - numbers)
    listable = len(given) <= _MOST_CATEGORIES
    if mostly_numbers and (len(distinct) - numbers <= 1 or not listable):
        return [Feature(name, path)]
    return [Feature(name, path, given)] if listable else []


def _feature_of_cells(name: str, path: Path, cells: Cells, declared: bool) -> list[Feature]:
    """Return a list with the feature for a log's column, unless it has too many labels.

    In a log, words such as "NA" stand for a missing value. ``declared`` says that the column is
    known to hold labels, even if most of them look like numbers.
    """
    labels = [] if is_numeric(cells) else list(dict.fromkeys(map(as_label, cells)))
    blanks = [x for x in labels if isinstance(x, str) and x and value_of(x) == ""]
    given = [x for x in labels if x not in (None, "", *blanks)]
    numbers = sum(isinstance(x, Real) for x in given)
    if is_numeric(cells) or (numbers > 4 * (len(given) - numbers) and not declared):
        return [Feature(name, path)]
    return [Feature(name, path, given, blanks)] * (len(given) <= _MOST_CATEGORIES)


def _as_logged(feature: Feature, cells: Cells, visits: Floats | None) -> Feature:
    """Set ``flag`` on a numeric feature that is only 0 or 1, or drop rare categories.

    Tests that named rare categories would fit noise, and would print as long lists.
    """
    x = feature.of(cells)
    values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    if feature.categories is None:
        return replace(feature, flag=values.tolist() == [0, 1])
    common = values[counts >= _RARE * len(x) / len(values)] if len(values) > _FEW else values
    if visits is not None:
        common = common[[visits[x == code].sum() >= RAREST for code in common]]
    return replace(feature, categories=[feature.categories[int(code)] for code in common])


def _has(cell: object) -> bool:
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


def part_of_label(label: Hashable, path: Path) -> Hashable:
    """Return the scalar at ``path`` in a state's label, or None if there is no scalar there."""
    for step in path:
        if not isinstance(label, tuple):
            return None
        try:
            label = label[step]  # type: ignore[call-overload]
        except (LookupError, TypeError):
            return None
    return None if isinstance(label, tuple) else label


def _name(first: object, path: Path) -> str:
    return str(first) + "".join(f"[{step}]" for step in path)
