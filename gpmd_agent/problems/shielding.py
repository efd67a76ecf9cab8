"""Works out what ``Avoid`` forbids, by finding the largest set of actions that stay safe.

An action is safe only if, in each of its successors, the other hard rules allow a policy that takes
only safe actions. The set is therefore computed as a fixed point (Alshiekh et al., 2018).
"""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.problems.lazy_rules import UNNUMBERED
from gpmd_agent.problems.matching import places_among
from gpmd_agent.problems.objective import Objective
from gpmd_agent.regularizers import Regularizer, Rules
from gpmd_agent.regularizers.avoid import Avoid, Shield, shield_in
from gpmd_agent.regularizers.base import Sum, terms_of
from gpmd_agent.regularizers.batched import of_one
from gpmd_agent.regularizers.rules_file import Finder
from gpmd_agent.regularizers.tables import Axes, ObservedAxes
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.files.canonical import Lookup, as_value
from gpmd_envs.files.formats import is_file
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.graph import Graph
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.index import Index
from gpmd_envs.warnings import RuleWarning

NEEDS_MODEL = (
    "Avoid needs to know what each action can lead to, and {} does not; pass Avoid(states, "
    "model=TabularMDP(...)) (--avoid-model), of which only the possible successors are read. With "
    'no model, limit the chance of entering them instead, with Budget(cost, limit, per="episode")'
)
# A policy under a log barrier stays strictly below the barrier's caps, so the caps of a state's
# safe actions must add up to strictly more than 1. To require that, each such cap is lowered by
# this share.
_INSIDE = 1e-9


def avoids(regularizer: Regularizer | None) -> list[Avoid]:
    """Return the regularizer's ``Avoid`` rules, which name the states never to be entered.

    A ``Rules`` object, which holds rules written as a table, may also name such states. Its
    ``Avoid`` rule is included, unless the regularizer already has a ``Shield``.
    """
    parts = [part for _, part in regularizer.parts] if regularizer else []
    stated = [x.avoid for x in parts if isinstance(x, Rules) and not shield_in(regularizer)]
    return [part for part in (*parts, *stated) if isinstance(part, Avoid)]


def shielded(
    regularizer: Regularizer | None, axes: Axes, own: Model | None, by_label: bool = False
) -> Regularizer | None:
    """Return the regularizer with a ``Shield`` in place of its ``Avoid`` rules.

    An ``Avoid`` rule names states that must never be entered. The ``Shield`` holds the actions that
    must be forbidden in each state to guarantee that.

    Args:
        regularizer: The rules. They may already contain a ``Shield``, which was made from the
            problem's model or from another model.
        axes: The labels of the problem's states and actions.
        own: The problem's model, if it is known.
        by_label: Whether the policy may meet states that ``axes`` does not list.
    """
    rules = avoids(regularizer)
    shield = shield_in(regularizer)
    if shield and own is not None and shield.possible is None:
        rules = [*rules, Avoid(shield.avoided)]
        shield = None
    if regularizer and rules:
        if shield:
            raise ValueError(
                "Avoid cannot be combined with the Avoid rule that is taken from an agent's "
                "regularizer; give one Avoid with all the states to avoid"
            )
        others = tuple(x for x in regularizer.parts if not isinstance(x[1], Avoid | Shield))
        shield = _shield(rules, Sum(others), axes, own, by_label or axes.open)
        regularizer = Sum((*others, (1.0, shield))) if others else shield
    if shield and own is not None:
        _check_model(shield, own)
    return regularizer


def _shield(
    rules: list[Avoid], others: Regularizer, axes: Axes, own: Model | None, by_label: bool
) -> Shield:
    given = [rule.model for rule in rules if rule.model is not None]
    if any(each is not given[0] for each in given):
        raise ValueError("several Avoid rules must share one model")
    model = _read(given[0]) if given else own
    if model is None:
        raise ValueError(NEEDS_MODEL.format("a learner from steps or from a log"))
    rows = _places(model.states, axes.states, "states", by_label) if given else None
    rows = np.arange(model.n_states) if rows is None else rows
    columns = _places(model.actions, axes.actions, "actions", by_label and not axes.open)
    avoided = np.any([_flags(rule.states, model, axes, rows) for rule in rules], axis=0)
    if not avoided.any():
        warn(
            "Avoid names no state, so it forbids nothing; give at least one state to avoid, or "
            "leave Avoid out",
            RuleWarning,
            stacklevel=5,
        )
    usable = model.available & (columns >= 0)
    lower, upper = (x[:, columns] * usable for x in _bounds(others, axes, model, rows))
    safe, path = _safe_pairs(model, avoided, lower, upper)

    # An action counts as forbidden by the shield only if the other rules would allow it.
    keeping_out = safe.any(axis=1) & ~avoided & ~model.terminal
    forbidden = np.repeat(keeping_out[:, None], len(axes.actions), axis=1)
    forbidden[:, columns[columns >= 0]] &= ~(safe | (usable & (upper == 0)))[:, columns >= 0]
    path[:, 0] = np.where(path[:, 0] < 0, -1, columns[path[:, 0]])
    places = None if by_label else np.full(len(axes.states), -1)
    if places is not None:
        places[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    possible = None
    if given:
        state, action = np.divmod(model.outcomes.pairs, model.n_actions)
        keys = (state * len(axes.actions) + columns[action]) * model.n_states
        possible = np.unique((keys + model.outcomes.successors)[columns[action] >= 0])
    return Shield(model.states, list(axes.actions), places, avoided, forbidden, path, possible)


def _safe_pairs(model: Model, avoided: Bools, lower: Floats, upper: Floats) -> tuple[Bools, Ints]:
    """Return whether each action is safe in each state, (S, A), and the array ``Shield.path``.

    An action is safe if, after taking it, a policy can be sure never to enter an ``avoided`` state.
    ``lower`` and ``upper`` bound that policy's action probabilities.

    ``path`` has the shape (S, 2). For a state from which entering an avoided state cannot be
    prevented, it has an action and a next state that lead towards one. Otherwise both are −1.
    """
    held = model.outcomes
    states, actions = model.shape
    entering = held.total(avoided[held.successors]).reshape(model.shape) > 0
    terminal = model.terminal[:, None]
    graph = Graph(model.dynamics, lower * ~terminal, np.where(terminal, 1.0, upper))
    safe, removed = graph.closed_pairs_in_order(~entering & ~avoided[:, None], endings=True)
    # ``removed`` lists the unsafe states, in the order in which the fixed point removed them. From
    # each of them, the policy cannot rule out reaching an avoided state or a state that was removed
    # earlier. Among the actions that may lead to such a state, ``path`` records the one that delays
    # entering an avoided state for longest.
    rank = np.full(states + 1, np.inf)
    rank[removed] = np.arange(len(removed))
    reached = np.where(avoided[held.successors], -1.0, rank[model.dynamics.targets])
    soonest = np.full(states * actions, np.inf)
    np.minimum.at(soonest, held.pairs, reached)
    successor = np.zeros(states * actions, np.int64)
    worst = reached == soonest[held.pairs]
    successor[held.pairs[worst]] = held.successors[worst]
    soonest = soonest.reshape(model.shape)
    fatal = graph.allowed & (soonest < rank[:-1, None])
    action = np.where(fatal, soonest + 2 * states * (lower > 0), -np.inf).argmax(axis=1)
    path = np.column_stack([action, successor[np.arange(states) * actions + action]])
    doomed = fatal.any(axis=1) & ~avoided & np.isfinite(rank[:-1])
    return safe, np.where(doomed[:, None], path, -1)


def _bounds(others: Regularizer, axes: Axes, model: Model, rows: Ints) -> tuple[Floats, Floats]:
    """Return the lower and upper bounds that the rules ``others`` put on action probabilities.

    ``others`` are all the rules except ``Avoid``. Both results have a row for each state of
    ``model``, and a column for each action in ``axes``.
    """
    fixed, functions = Objective(others, 0.0).split()
    terms = fixed.terms(axes)
    shape = model.n_states, len(axes.actions)
    lower = np.tile(np.broadcast_to(terms.lower.min(axis=0), shape[1]), (shape[0], 1))
    upper = np.tile(np.broadcast_to(terms.upper.max(axis=0), shape[1]), (shape[0], 1))
    some = np.flatnonzero(((rows >= 0) | axes.open) & ~model.terminal)
    space = axes.states
    numbers = rows[some]
    seen: list[Any] = []
    if isinstance(space, Index) and space.open:
        keys = [space.key(as_value(model.states[s])) for s in some.tolist()]
        numbers = np.array([space.find(key, UNNUMBERED) for key in keys], np.int64)
        seen = list(map(space.value_of, keys))
    elif functions:
        seen = axes.observations_at(numbers.tolist())
    observed = ObservedAxes(space, axes.actions, axes.open, None, numbers, seen)
    terms = terms.at(numbers) + (terms_of(functions, observed) if functions else Terms())
    lower[some] = terms.lower
    upper[some] = terms.upper
    for _, caps in terms.barriers:
        upper[some] -= _INSIDE * upper[some] * (caps - terms.upper < _INSIDE)
    return lower, upper


def _check_model(shield: Shield, own: Model) -> None:
    """Check the problem's model, ``own``, against the shield.

    An error is raised if ``own`` can start in an unsafe state, or has a transition that is
    impossible in the model that the shield was made from.
    """
    rows = shield.places
    rows = np.array(list(map(shield.row_of, own.states))) if rows is None else rows
    if len(rows) != own.n_states:
        raise ValueError(
            "this Avoid rule was prepared for another problem, which has a different number of "
            "states; make a new Avoid(states) for this problem"
        )
    state, action = np.divmod(own.outcomes.pairs, own.n_actions)
    taken = (rows[state] >= 0) & ~shield.unsafe[rows[state]]
    taken &= ~shield.forbidden[rows[state], action]
    starts = np.flatnonzero(own.initial)
    successors = own.outcomes.successors[taken]
    for unknown in (x[rows[x] < 0] for x in (starts, successors)):
        if len(unknown):
            shield.refuse_unknown(own.states[unknown[0]])
    for row in rows[starts][shield.unsafe[rows[starts]]]:
        shield.check_start(row)
    if shield.possible is not None:
        shield.check_steps(rows[state[taken]], action[taken], rows[successors])


def _read(model: Any) -> Model:
    if isinstance(model, Model):
        return model
    if hasattr(model, "step") or (isinstance(model, str) and not is_file(model)):
        return TabularMDP.from_env(model)
    return TabularMDP.from_table(model)


def _places(
    labels: Sequence[Hashable], among: Sequence[Hashable], kind: str, only_by_label: bool
) -> Ints:
    """Return the position in ``among`` of each of ``labels``, or −1 for a missing label.

    ``labels`` come from the model of ``Avoid``, and ``among`` holds the problem's labels.

    A model that has no labels of its own is matched by position, unless ``only_by_label``.
    """
    if isinstance(among, Index) and among.open:
        return np.full(len(labels), -1)
    if labels == range(len(among)) and not only_by_label:
        return np.arange(len(labels))
    found = places_among(labels, among)
    if found.max() < 0:
        raise ValueError(
            f"the {kind} of Avoid's model, such as {labels[0]!r}, are not the problem's {kind}, "
            f"such as {among[0]!r}; give Avoid a model with the same labels"
        )
    return found


def _flags(states: Any, model: Model, axes: Axes, rows: Ints) -> Bools:
    """Turn the ``states`` argument of ``Avoid`` into a flag for each of the model's states."""
    size = model.n_states
    if callable(states):
        return np.array([bool(of_one(states, label)) for label in model.states])
    lookup = Lookup(model.states)
    single = isinstance(states, tuple) and lookup.find(states) is not None
    if single or isinstance(states, str) or not isinstance(states, Iterable):
        states = [states]
    states = states if isinstance(states, np.ndarray) else list(states)
    with suppress(ValueError):
        array = np.asarray(states)
        zeros_and_ones = array.dtype.kind in "iuf" and array.size > 2 and np.isin(array, (0, 1))
        if array.dtype == bool or (array.shape == (size,) and np.all(zeros_and_ones)):
            states = array.astype(bool).ravel()
    if getattr(states, "dtype", None) == np.bool_:
        if len(states) != size:
            raise ValueError(f"Avoid has {len(states)} flags, but the model has {size} states")
        return states
    flags = np.zeros(size, bool)
    named = [x for x in states if lookup.find(x) is None]
    flags[[place for place in map(lookup.find, states) if place is not None]] = True
    for label, row in zip(named, places_among(named, axes.states) if named else (), strict=True):
        if row >= 0 and not axes.open and row in rows:
            flags[rows == row] = True
        elif isinstance(label, str):  # The label may be text from a file or a command line.
            flags[Finder("state to avoid", list(model.states)).place(label)] = True
        else:
            raise ValueError(f"Avoid names the state {label!r}, which does not exist")
    return flags
