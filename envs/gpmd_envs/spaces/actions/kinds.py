"""Chooses the class of actions for a space. A new kind of action is registered here."""

import math
from contextlib import suppress

import gymnasium as gym

from gpmd_envs.spaces.actions.amounts import Amounts
from gpmd_envs.spaces.actions.amounts_in_parts import AmountsInParts, AmountsWithChoices
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.components import MOST_ACTIONS, Components
from gpmd_envs.spaces.actions.listed import CandidateActions, ListedActions, NumberedActions
from gpmd_envs.spaces.actions.listed_amounts import ListedAmounts, is_listable
from gpmd_envs.spaces.actions.unlisted import UnlistedActions
from gpmd_envs.spaces.candidates import Candidates
from gpmd_envs.spaces.codecs import codec_of
from gpmd_envs.spaces.grids import JOINT_DIMENSIONS, is_by_part, is_float_box, parts_of
from gpmd_envs.spaces.index import has_floats
from gpmd_envs.spaces.layout import has_amounts
from gpmd_envs.spaces.quantities import Quantities


def learned_actions(space: gym.Space, like: gym.Space | None = None) -> NumberedActions:
    """Return the ``Actions`` that a learner uses for ``space``.

    If there are few enough joint actions, they are enumerated, and the policy has a probability for
    each. A float ``Box`` is discretized onto a grid.

    Args:
        space: The environment's action space.
        like: An existing policy's action space, whose grid and order of keys must be kept.
    """
    if has_amounts(space):
        if is_listable(like if isinstance(like, Quantities) else space):
            return ListedAmounts(space, like)
        return _amounts(space, like)
    if isinstance(space if like is None else like, Candidates):
        return CandidateActions(space, like)
    radices = codec_of(space if like is None else like, "action").radices
    wide = any(is_float_box(x) and x.low.size > JOINT_DIMENSIONS for x in parts_of(space))
    if (
        wide
        or is_by_part(space if like is None else like)
        or sum(map(math.log, radices)) > math.log(MOST_ACTIONS) + 1e-9
    ):
        return Components(space, like)
    return ListedActions(space, like)


def played_actions(space: gym.Space) -> Actions:
    """Return the ``Actions`` for checking an environment's actions and passing them on.

    Unlike ``learned_actions``, this never enumerates amounts, and never puts floats on a grid.
    """
    if has_amounts(space):
        with suppress(ValueError):  # Some part is neither Quantities nor discrete.
            return _amounts(space)
    if not has_floats(space):
        with suppress(ValueError):  # The space is too large to number, or of an unknown type.
            return learned_actions(space)
    return UnlistedActions(space)


def _amounts(space: gym.Space, like: gym.Space | None = None) -> Amounts:
    if isinstance(space, Quantities):
        return Amounts(space, like)
    if all(isinstance(part, Quantities) for part in parts_of(space)):
        return AmountsInParts(space, like)
    return AmountsWithChoices(space, like)
