"""The interface that every kind of action implements.

An action has three forms:

- Its *value* is what the environment takes.
- Its *number* is what a learner stores. For a discrete action, the number is the action's column in
  the policy's table. For a factored action, it is an array with one column index for each
  component. For continuous amounts, it is the vector of the amounts.
- A policy's output in a state is a *row* of a table. A row holds a probability for each column, or
  the amounts.

For every kind, the description of what a state allows is called the state's *mask*, even where the
user gave ``Limit``s.
"""

from bisect import bisect
from collections.abc import Callable, Collection, Mapping, Sequence
from collections.abc import Set as AbstractSet
from contextlib import suppress
from enum import Enum, auto
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, cumulated
from gpmd_envs.spaces.actions.masks import (
    MASK,
    MASKS_METHOD,
    allowed_flags,
    allowing_all,
    unbatched,
)
from gpmd_envs.spaces.actions.values import fitted, fitted_batch
from gpmd_envs.spaces.batches import Values, drawn, select
from gpmd_envs.spaces.limit_tables import Sum
from gpmd_envs.spaces.naming import Naming, unnamed

# A table for ``bytes.translate`` that turns every nonzero byte into 1.
_FLAGS = bytes(map(bool, range(256)))


class Use(Enum):
    """The features that at least one kind of action does not support."""

    TABLE = auto()  # A table of Q-values, with a column for each joint action.
    PROBABILITIES = auto()
    COST_TABLE = auto()  # A budget whose cost is a table or a function, and not a key of info.
    AVOID = auto()
    MEMORY = auto()
    # Running the policy on a tabular model, a log, or anything else that has a finite list of
    # action labels in place of an action space.
    LISTED_SOURCE = auto()
    TREE = auto()
    MASK_IN_OBSERVATION = auto()


class MaskFunctions(Protocol):
    """The functions through which a simulator says what a batch of states allows."""

    @property
    def mask_function(self) -> Callable[..., Any] | None: ...

    def masks(self, states: Values) -> Bools | None: ...

    def limits(self, states: Values) -> object: ...


class Actions:
    """The actions of one space.

    The default methods assume that the policy's table has one column for each joint action, that
    is, for each combination of the action's components. Subclasses for other kinds of action
    override them.

    Attributes:
        asked_through: The names of the environment's methods that report which actions its current
            state allows, such as "action_masks".
        refusals: The error message for each feature that this class does not support. A message may
            contain ``{space}``.
        native: The action space as the environment declares it. The user's masks follow the order
            of this space.
        native_numbers: An array index that reorders flags from the order of ``native`` into the
            order of the table's columns.
        plain_size: For a ``Discrete`` space, the length of a mask with one flag for each action,
            which needs no further parsing. It is -1 for other spaces.
        as_row: A function that converts the user's table for a rule or a cost into an array with
            one entry for each column of the policy's table. It takes the argument's name, for
            errors, and the user's table. It is None if tables need no conversion.
    """

    asked_through: tuple[str, ...] = (MASKS_METHOD,)
    refusals: Mapping[Use, str] = {}
    space: Any
    native: Any
    native_numbers: Any
    plain_size: int
    as_row: Callable[[str, Any], Array] | None = None

    def __len__(self) -> int:
        """The length of a policy's output in one state: its number of probabilities or amounts."""
        raise NotImplementedError

    def supports(self, use: Use) -> bool:
        return use not in self.refusals

    def require(self, use: Use) -> None:
        """Raise ``ValueError``, with the reason and a remedy, if ``use`` is not supported."""
        if use in self.refusals:
            raise ValueError(self.refusals[use].format(space=self.space))

    # Drawing

    @property
    def part_sizes(self) -> list[int]:
        """The size of each probability distribution in a policy's output for one state."""
        return [len(self)]

    def drawn(
        self, table: Floats, uniforms: Callable[[int], Floats], rows: Ints | None = None
    ) -> Array:
        """Draw an action from each row of ``table``, and return the actions' numbers.

        An action's number is the form that a learner stores, such as a discrete action's column.

        Args:
            table: (n, columns) The policy's output in each of n states.
            uniforms: ``uniforms(k)`` gives k random numbers between 0 and 1.
            rows: The rows to draw from, which may repeat. By default each row is used once.
        """
        rows = np.arange(len(table)) if rows is None else rows
        return drawn(np.ascontiguousarray(table), rows, uniforms(len(rows)))

    def prepared(self, table: Floats) -> list[Any]:
        """Each row of ``table`` in the form that ``draw`` takes, which a caller may cache."""
        return cumulated(table).tolist()

    def draw(self, row: Any, uniform: Callable[[], float]) -> Any:
        """Draw an action from one row of the result of ``prepared``, and return its number.

        The number is the form that a learner stores, such as a discrete action's column. For a
        single state, this method is faster than ``drawn``.
        """
        return bisect(row, uniform())

    def likeliest(self, table: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Bools]:
        """Return the policy ``table`` made deterministic, and flags for rows that stay stochastic.

        This implements ``deterministic=True``. In each row, all probability goes to the likeliest
        action. If that would violate the probability bounds ``lower`` and ``upper``, the row is
        left unchanged and must still be sampled.
        """
        always = (np.arange(table.shape[1]) == table.argmax(axis=1)[:, None]).astype(float)
        allowed = ((lower <= always) & (always <= upper)).all(axis=1)
        return np.where(allowed[:, None], always, table), ~allowed

    # Converting

    def value(self, number: Any) -> Any:
        """Convert one action from the form that a learner stores to the environment's form."""
        raise NotImplementedError

    def stack(self, numbers: Any) -> Values:
        """Convert actions from the form that a learner stores to a batch for the environment."""
        raise NotImplementedError

    def predicted(self, number: Any) -> Any:
        """One action as ``predict`` returns it."""
        return self.value(number)

    def number_of(self, value: object) -> Any:
        """Convert one action's value to its number, the form that a learner stores."""
        raise NotImplementedError

    def numbers(self, values: Values) -> Array:
        """Convert a batch of actions' values to their numbers, the form that a learner stores."""
        raise NotImplementedError

    def rows_for(self, actions: Sequence[Any], masks: Array | None, whose: str) -> Floats:
        """For each of ``actions``, return the output of a policy that always takes that action.

        If the policy has only a finite set of actions, such as the points of a grid, an action
        between them becomes the nearest action of that set. ``whose`` begins an error message, as
        in ``checked``.
        """
        raise NotImplementedError

    # Checking

    def checked(self, actions: Any, masks: object, states: Values, whose: str = "the") -> Values:
        """Check actions that came from the user's code, and return a batch in the space's dtypes.

        Args:
            actions: One action for each state.
            masks: What the states allow, as an array or as the user gave it.
            states: The batch of observations, for error messages.
            whose: The words that begin an error message, such as "the baseline's".

        Raises:
            ValueError: An action is not in the space, or breaks a ``Limit``.
        """
        return fitted_batch(actions, self.space, whose)

    def checked_one(self, action: object, mask: object, state: object, whose: str) -> Any:
        """Like ``checked``, for one action and the mask that its environment gave."""
        return fitted(action, self.space, whose)

    def within_limits(
        self, actions: Sequence[Any], masks: Callable[[], Array | None], whose: str
    ) -> Sequence[Any]:
        """Move each of the user's ``actions`` that breaks a ``Limit`` to the nearest that does not.

        ``masks()`` gives the states' stacked masks. Only ``Amounts`` and its subclasses move
        actions. All other classes return them unchanged.
        """
        return actions

    def nearest_allowed(self, table: Floats, masks: Bools) -> Floats:
        """Adjust an external policy's (n, columns) probabilities so that they respect ``masks``.

        Each row is renormalized over the allowed actions. If the allowed actions have no
        probability, all probability goes to the allowed action whose column is nearest to the row's
        likeliest action. Ties go to the lower column. ``Oracle.nearest`` adjusts a learner's
        baseline in the same way.
        """
        broken = masks.any(axis=1) & ((table > 0) & ~masks).any(axis=1)
        if not broken.any():
            return table
        rows, allowed = table[broken], masks[broken]
        distances = np.abs(np.arange(rows.shape[1]) + 0.25 - rows.argmax(axis=1, keepdims=True))
        nearest = np.where(allowed, distances, np.inf).argmin(axis=1)
        kept = rows * allowed
        empty = ~kept.any(axis=1)
        kept[empty, nearest[empty]] = 1.0
        moved = table.copy()
        moved[broken] = kept / kept.sum(axis=1, keepdims=True)
        return moved

    def within_masks(self, actions: Values, masks: Array | None) -> Values:
        """A ``checked`` batch, with each masked action replaced as in ``nearest_allowed``."""
        if masks is None:
            return actions
        numbers = np.array(self.numbers(actions))
        columns = numbers.reshape(len(masks), -1)
        broken = ~np.take_along_axis(masks, columns, axis=1).all(axis=1)
        if not broken.any():
            return actions
        numbers[broken] = self._moved(columns[broken], masks[broken])
        return self.stack(numbers)

    def within_mask(self, action: object, mask: object) -> Any:
        """Like ``within_masks``, for one action and the mask that its environment gave."""
        if mask is None:
            return action
        flags = np.frombuffer(self.mask_bytes(mask), bool)
        number = self.number_of(action)
        if flags[number].all():
            return action
        return self.value(self._moved(np.reshape(number, (1, -1)), flags[None])[0])

    def _moved(self, columns: Ints, masks: Bools) -> Array:
        """Return the allowed actions nearest to n given actions, in the form that a learner stores.

        ``columns`` has the shape (n, parts). For each component of each given action, it holds the
        column of the policy's output that stands for the chosen value.
        """
        rows = np.zeros(masks.shape)
        np.put_along_axis(rows, columns, 1.0, axis=1)
        return self.drawn(self.nearest_allowed(rows, masks), np.zeros)

    # Masks

    @property
    def mask_width(self) -> int | None:
        """The number of flags in one state's mask, or None if that is not known."""
        return len(self)

    @property
    def sums(self) -> list[Sum]:
        """The sums that the user's ``Limit``s have bounded so far, in any state.

        A ``Limit`` may bound the sum of several of an action's amounts, such as the total of all
        order quantities. The list is empty if the actions are not amounts.
        """
        return []

    def given_mask(self, masks: object, limits: object) -> Any:
        """Return whichever of ``masks`` and ``limits`` these actions take.

        Raises ``ValueError`` if the other argument is given.
        """
        if limits is not None:
            raise ValueError(
                f"action limits apply only to Quantities, but the actions are {self.space}; leave "
                "the limits out, or use an action mask"
            )
        return masks

    def completed_mask(
        self, given: object, n: int, declared: Collection[str], known: Callable[[], Any]
    ) -> Any:
        """Add a simulator's own masks or limits to ``given``, if ``given`` lacks one of the two.

        This matters only for an action that has both amounts, which ``Limit``s restrict, and
        discrete parts, which masks restrict. For other actions, ``given`` is returned unchanged.

        ``known()`` returns the simulator's masks for the same n states, and ``declared`` names the
        methods of ``asked_through`` that the simulator has.
        """
        return given

    def mask_bytes(self, mask: object, naming: Naming = unnamed) -> bytes:
        """One state's mask as hashable bytes. ``naming`` describes the state in an error."""
        if type(mask) is np.ndarray and mask.nbytes == mask.size == self.plain_size:
            frozen = mask.tobytes()
            if frozen.isascii():  # No entry is negative.
                return frozen.translate(_FLAGS)
        try:
            return self._flags(mask).tobytes()
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"cannot read the action mask {mask!r:.100} for {self.native}: {error}"
            ) from None

    def each_mask_bytes(self, masks: Any, count: int) -> list[bytes | None]:
        """Return ``mask_bytes`` for each of ``count`` observations.

        ``masks`` holds one mask for each observation, or a single mask that applies to all of them.
        """
        if masks is None:
            return [None] * count
        with suppress(TypeError, ValueError):
            rows = unbatched(masks, count) if isinstance(masks, Mapping) else masks
            if len(rows) == count and not isinstance(rows, AbstractSet):
                return [None if mask is None else self.mask_bytes(mask) for mask in rows]
        try:
            return [self.mask_bytes(masks)] * count
        except ValueError as error:
            raise ValueError(
                f"{error}; nor is it {count} masks, one for each observation"
            ) from None

    def stacked_masks(self, masks: Sequence[bytes | None]) -> Array | None:
        """An array with a row for each result of ``mask_bytes``, or None if all are None."""
        if not any(masks):
            return None
        everything = b"\1" * len(self)
        rows = bytearray().join(mask or everything for mask in masks)
        return np.frombuffer(rows, bool).reshape(len(masks), len(self))

    def batch_flags(self, masks: object, count: int) -> Bools | None:
        """Return (count, columns) flags of the allowed actions, in the order of ``native``.

        The result is None if the actions have no columns to flag, as for continuous actions without
        a grid. ``masks`` may have any form that an environment's mask can have, except that every
        array in it has a row for each state.
        """
        return allowed_flags(masks, self.native, batch=(count,))

    def masks_for_sb3(self, masks: Array) -> Array:
        """Convert n states' masks to the form that sb3-contrib's maskable policies take.

        That form has a separate mask for each component of the action. Raises ``ValueError`` if the
        allowed combinations of components cannot be expressed in it.
        """
        return masks

    def mask_for_sb3(self, mask: object) -> Any:
        """Like ``masks_for_sb3``, for the mask that an environment gave for one state."""
        return self.masks_for_sb3(np.frombuffer(self.mask_bytes(mask), bool)[None].copy())[0]

    def shown_mask(self, flags: Bools) -> Any:
        """What an environment's ``action_masks()`` returns for one state's ``flags``."""
        return flags

    def unambiguous_mask(self, mask: object) -> Any:
        """Rewrite a simulator's mask for one state so that ``mask_bytes`` cannot misread it.

        For some spaces, such as ``MultiDiscrete([2, 2])``, a mask with one flag for each joint
        action is as long as the concatenated flags of the parts. A simulator's mask of that length
        means the joint actions, but ``mask_bytes`` reads it as the parts, as it would for an
        environment.
        """
        return mask

    def unambiguous_masks(self, masks: Array | None) -> Any:
        """Apply ``unambiguous_mask`` to each state's row of a simulator's ``masks``.

        The result can be passed to code that reads masks in the way that an environment gives them.
        """
        return masks

    def has_mask_in(self, observations: gym.Space | None) -> bool:
        """Whether each value of ``observations`` holds a mask for these actions, as in RLlib."""
        if not (isinstance(observations, gym.spaces.Dict) and MASK in observations.spaces):
            return False
        with suppress(ValueError):
            return all(self.mask_bytes(allowing_all(observations[MASK])))
        return False

    def is_restricted_in(self, env: gym.Env) -> bool:
        """Whether ``env`` has a method that says what its current state allows."""
        return any(map(env.has_wrapper_attr, self.asked_through))

    def simulated_masks(
        self, functions: MaskFunctions, states: Values, going: Bools
    ) -> Array | None:
        """Return the masks of a simulator's ``states``, or None if the simulator has no masks.

        ``going`` flags the states that are not terminal. No action is chosen in a terminal state,
        so the user's function is only called on the rows that ``going`` flags.
        """
        if functions.mask_function is None:
            return None
        if not going.any():
            width = self.mask_width
            return np.ones((len(going), width), bool) if width else None
        flags = functions.masks(select(states, going))
        if flags is None:
            return None
        masks = np.ones((len(going), flags.shape[1]), bool)
        masks[going] = flags
        return masks[:, self.native_numbers]

    def _flags(self, mask: object) -> Bools:
        if isinstance(mask, AbstractSet):
            allowed = np.zeros(len(self), bool)
            allowed[[self.number_of(action) for action in mask]] = True
            return allowed
        return allowed_flags(mask, self.native)[self.native_numbers]
