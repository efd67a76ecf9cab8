"""Finds the next state of each step in a log, and the log's terminal states."""

from collections.abc import Hashable, Mapping, Sequence
from warnings import warn

import numpy as np

from gpmd_agent.readers.episodes import Order
from gpmd_envs.files.coding import misspelled
from gpmd_envs.numerics.arrays import Array, Bools, Ints
from gpmd_envs.warnings import ReadingWarning

# The successor of a step that terminates.
ENDED = -1
# The successor of an episode's last row, if the log does not show the next state.
UNKNOWN = -2
# If more than this share of the rows do not start in the next state of the row before, the log
# counts as out of order.
MANY = 0.25


def order_misleads(order: Order, state: Ints, successor: Ints, held: Mapping[str, Array]) -> bool:
    """Whether sorting the log breaks a chain of steps that was intact in the file's own order.

    In an intact chain, each step starts in the logged next state of the previous step. Sorting can
    break the chain if a column has a heading like a time but holds something else, such as a
    duration. ``held`` has each step's ``terminated`` and ``truncated`` flags.
    """
    if isinstance(order.rows, slice):
        return False
    going = ~(held["terminated"] | held["truncated"])
    within = going[:-1] & (True if order.firsts is None else ~order.firsts[1:])
    if np.sum(within & (successor[:-1] != state[1:])) <= MANY * within.sum():
        return False
    back = np.argsort(order.rows)
    astray = going[back][:-1] & (successor[back][:-1] != state[back][1:])
    return bool(astray.sum() <= MANY * going.sum() / 2)


def successors(
    state: Ints, given: list[Ints], terminated: Bools, truncated: Bools, order: Order, ends: bool
) -> tuple[Ints, Bools]:
    """Return each row's successor, and whether each row starts an episode.

    ``given`` holds the log's column of next states, or is empty if there is none. ``ends`` says
    whether every episode terminates at its last row.
    """
    starts = np.append(True, (terminated | truncated)[:-1])
    if order.firsts is not None:
        starts |= order.firsts
    successor = given[0] if given else np.where(np.roll(starts, -1), -1, np.roll(state, -1))
    if order.firsts is None:
        starts |= state != np.roll(successor, 1)
    successor[successor < 0] = UNKNOWN
    successor[terminated | (np.roll(starts, -1) & ends)] = ENDED
    if (successor == UNKNOWN).all():
        raise ValueError(
            "every episode of the log has one row, and none is marked as terminated; if they end "
            "there, say so with --ends (ends=True in Python), or with --bandit (bandit=True)"
        )
    return successor, starts


def terminal_states(
    labels: Sequence[Hashable], state: Ints, successor: Ints, starts: Bools, truncated: Bools
) -> Bools:
    """Return a mask of the terminal states.

    A state is terminal if it occurs only as a next state, so that the log never acts in it. The
    exception is a state where the log suggests that episodes were only truncated.
    """
    terminal = np.bincount(state, minlength=len(labels)) == 0
    if terminal.any():
        found = misspelled(list(labels), ~terminal)
        if found:
            raise ValueError(
                f"the log has the next_state {labels[found[0]]!r} and the state {found[1]!r}; "
                "spell them alike"
            )
    going_on = np.bincount(successor[(successor >= 0) & ~truncated], minlength=len(labels)) > 0
    terminal[successor[(successor >= 0) & truncated & ~going_on[successor]]] = False
    if (successor == ENDED).any():
        terminal[successor[successor >= 0]] = False
        return terminal
    stops = successor[np.roll(starts, -1) & (successor >= 0)]
    if 2 * terminal[stops].sum() < len(stops):
        # Most episodes stop in states in which the log acts elsewhere, so they were truncated. A
        # state that is entered only once, and is never acted in, may then be just another point of
        # truncation, so it does not count as terminal.
        terminal &= np.bincount(successor[successor >= 0], minlength=len(labels)) > 1
    if terminal.any():
        warn(
            f"the log marks no endings, so the {terminal.sum()} state(s) without rows, such as "
            f"{labels[int(terminal.argmax())]!r}, are taken to end the episode",
            ReadingWarning,
            stacklevel=4,
        )
    return terminal
