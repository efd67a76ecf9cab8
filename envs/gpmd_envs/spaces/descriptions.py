"""Converts spaces to and from plain data, so that they can be saved in files."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.numerics.arrays import State
from gpmd_envs.spaces.candidates import Candidates
from gpmd_envs.spaces.grids import GridBox, by_part, is_by_part
from gpmd_envs.spaces.quantities import Quantities


def describe_space(space: gym.Space, typed: bool = True) -> State:
    """Return plain data from which ``build_space`` makes a space with the same values.

    If ``typed`` is false, details such as a ``Discrete``'s dtype or a ``Box``'s grid are left out.
    """
    if typed and is_by_part(space):
        return {"kind": "by part", "space": _described(space, typed)}
    return _described(space, typed)


def _described(space: gym.Space, typed: bool) -> State:
    if typed and isinstance(space, Candidates):
        return {"kind": "Candidates", "n": int(space.n)}
    if isinstance(space, spaces.Discrete):
        dtype = {"dtype": str(space.dtype)} if typed and space.dtype != np.int64 else {}
        return {"kind": "Discrete", "n": int(space.n), "start": int(space.start), **dtype}
    if isinstance(space, spaces.MultiDiscrete):
        return {"kind": "MultiDiscrete", "nvec": space.nvec, "start": space.start}
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "MultiBinary", "n": space.n}
    if isinstance(space, Quantities):
        per_row = {"per_row": True} if space.per_row else {}
        return {"kind": "Quantities", "low": space.low, "high": space.high, **per_row}
    if isinstance(space, spaces.Box):
        levels = {"levels": space.levels} if typed and isinstance(space, GridBox) else {}
        return {"kind": "Box", "low": space.low, "high": space.high, **levels}
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "parts": [describe_space(part, typed) for part in space]}
    if isinstance(space, spaces.Dict):
        return {"kind": "Dict", "parts": [(k, describe_space(v, typed)) for k, v in space.items()]}
    if typed and isinstance(space, spaces.Text):
        lengths = {"min_length": space.min_length, "max_length": space.max_length}
        return {"kind": "Text", **lengths, "characters": "".join(space.character_list)}
    return {"kind": "Text"}


def build_space(description: Mapping[str, Any]) -> gym.Space:
    match description:
        case {"kind": "by part", "space": space}:
            return by_part(build_space(space))
        case {"kind": "Discrete", "n": n, "start": start, "dtype": dtype}:
            return spaces.Discrete(n, start=start, dtype=dtype)
        case {"kind": "Discrete", "n": n, "start": start}:
            return spaces.Discrete(n, start=start)
        case {"kind": "Candidates", "n": n}:
            return Candidates(n)
        case {"kind": "MultiDiscrete", "nvec": nvec, "start": start}:
            return spaces.MultiDiscrete(nvec, nvec.dtype, start=start)
        case {"kind": "MultiBinary", "n": n}:
            return spaces.MultiBinary(n)
        case {"kind": "Box", "low": low, "high": high}:
            box = spaces.Box(low, high, low.shape, low.dtype)
            return GridBox(box, description["levels"]) if "levels" in description else box
        case {"kind": "Quantities", "low": low, "high": high}:
            return Quantities(low, high, low.dtype.kind == "i", "per_row" in description)
        case {"kind": "Tuple", "parts": parts}:
            return spaces.Tuple(map(build_space, parts))
        case {"kind": "Dict", "parts": parts}:
            return spaces.Dict([(name, build_space(part)) for name, part in parts])
        case {"kind": "Text", "min_length": least, "max_length": most, "characters": characters}:
            return spaces.Text(most, min_length=least, charset=characters)
        case {"kind": "Text"}:
            return spaces.Text(1 << 16)
    raise ValueError(f"unknown space {description}")


def same_values(one: gym.Space, other: gym.Space) -> bool:
    """Whether two spaces have the same values.

    The comparison ignores the dtype of a ``Discrete``, the settings of a ``Text``, and the order of
    a ``Dict``'s keys.
    """
    return build_space(describe_space(one, False)) == build_space(describe_space(other, False))
