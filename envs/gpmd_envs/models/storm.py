"""Converts a Storm model and a reachability property into a total-reward problem."""

import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from warnings import warn

import numpy as np

from gpmd_envs.models.graph import Graph, leading_to
from gpmd_envs.models.model import Arguments, Model
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, row_sums
from gpmd_envs.warnings import ReadingWarning

_SUPPORTED = (
    'such as Pmax=? [F "goal"], Pmin=? ["safe" U "goal"], Rmin=? [F "goal"] or Tmax=? [...]'
)


def from_storm(model: Any, formula: object) -> Arguments:
    """Return the arguments for ``Model``. Action a of a state is Storm's a-th choice there."""
    import stormpy

    if int(stormpy.__version__.partition(".")[0]) < 2:
        raise ImportError(
            f"from_storm needs stormpy 2 or later, but {stormpy.__version__} is installed; run "
            "pip install 'stormpy>=2', which needs Python 3.11 or later"
        )
    from stormpy import logic

    _check_kind(model)
    formula = _operator(formula)
    path = formula.subformula
    sign = _sign(model, formula)
    by_chance = formula.is_probability_operator_formula
    until = isinstance(path, logic.UntilFormula)
    if not (type(path) is logic.EventuallyFormula or (until and by_chance)):
        raise ValueError(f"{formula} is not an unbounded reachability property, {_SUPPORTED}")
    goal = _states(model, path.right_subformula if until else path.subformula)
    terminal = goal | ~_states(model, path.left_subformula) if until else goal.copy()

    states = model.nr_states
    firsts, rows, successor, chance = _compressed_rows(model)
    state = np.repeat(np.arange(states), np.diff(firsts))
    action = np.arange(len(state)) - firsts[state]
    row = np.repeat(np.arange(len(state)), np.diff(rows))
    shape = states, int(action.max()) + 1
    available = np.zeros(shape, bool)
    rewards = np.zeros(shape)
    available[state, action] = True
    initial = np.zeros(states, bool)
    initial[list(model.initial_states)] = True
    if initial.sum() > 1:
        warn(
            f"the model has {initial.sum():,} initial states, and Storm gives a value for each; "
            "solution.value is their mean, and solution.v has the value of each state",
            ReadingWarning,
            stacklevel=3,
        )
    if by_chance:
        rewards[state, action] = np.bincount(row, chance * goal[successor], len(state))
    else:
        rewards[state, action] = _rewards(model, formula, state)
    # An initial state that is already terminal gets one step that ends the episode. For a
    # probability query (P=?), this step earns 1 if the state is a goal.
    reached = initial & terminal
    rewards[reached] = goal[reached, None] * by_chance
    terminal[reached] = False
    ends = reached[state[row]] | reached[successor] if reached.any() else None
    arguments = {
        "transitions": Outcomes.from_rows(
            shape, state[row], action[row], successor, chance, None, ends
        ),
        "rewards": sign * rewards + 0.0,
        "initial": initial / initial.sum(),
        "terminal": terminal,
        "available": available,
    }
    if by_chance:
        return arguments
    return arguments | _with_finite_values(Model(**arguments), formula, sign)


def _compressed_rows(model: Any) -> tuple[Ints, Ints, Ints, Floats]:
    """Return the transition matrix as four arrays in compressed-row form.

    The arrays hold the index of each state's first choice, the index of each choice's first
    outcome, and each outcome's target and probability. stormpy hands out a matrix one entry at a
    time, so the model is exported to Storm's binary format, UMB, which stores whole arrays.
    """
    from stormpy import io

    options = io.UmbExportOptions()
    options.compression = type(options.compression).NO_COMPRESSION
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.umb")
        io.export_to_umb(model, path, options=options)
        with tarfile.open(path) as archive:
            members = {member.name: member for member in archive}

        def read(name: str, dtype: str) -> Array:
            member = members[f"{name}.bin"]
            return np.fromfile(path, dtype, member.size // 8, offset=member.offset_data)

        def pointers(name: str, count: int) -> Ints:
            """Read row pointers. UMB omits them if every row has exactly one entry."""
            return read(name, "<i8") if f"{name}.bin" in members else np.arange(count + 1)

        return (
            pointers("state-to-choices", model.nr_states),
            pointers("choice-to-branches", model.nr_choices),
            read("branch-to-target", "<i8"),
            read("branch-to-probability", "<f8"),
        )


def _with_finite_values(model: Model, formula: object, sign: float) -> Arguments:
    """Return the arguments that exclude states and actions whose expected reward is infinite.

    In Storm, a policy that may miss the goal has an infinite reward. A minimum is therefore taken
    over the policies that reach the goal with probability 1, and a maximum is finite only if every
    policy does.
    """
    graph = Graph(model.dynamics, np.zeros(model.shape), model.available.astype(float))
    if sign < 0:
        available, steps = graph.surely_ending()
        infinite = np.isinf(steps)
        who = "no policy is sure to reach"
    else:
        available = model.available
        staying = row_sums(graph.closed_pairs(model.playable)) > 0
        infinite = leading_to(model.dynamics, staying)
        who = "some policy may never reach"
    lost = infinite & (model.initial > 0)
    if lost.any():
        raise ValueError(
            f"the value of {formula} is infinite, since from state {int(lost.argmax())} {who} the "
            "goal"
        )
    return {"available": available, "terminal": model.terminal | infinite, "must_end": sign < 0}


def _check_kind(model: Any) -> None:
    if not getattr(model, "is_sparse_model", False):
        raise TypeError(
            f"from_storm takes a model from stormpy.build_model, got {type(model).__name__}"
        )
    if model.model_type.name not in ("MDP", "DTMC"):
        raise ValueError(f"from_storm takes an MDP or a DTMC, got a {model.model_type.name}")
    if model.supports_parameters or model.supports_uncertainty or model.is_exact:
        raise ValueError("from_storm takes a model of floats, with no parameters or intervals")


def _operator(formula: object) -> Any:
    """Return the user's Storm query as a probability (P), reward (R) or time (T) formula.

    ``formula`` may be a stormpy property, a list of one property, a stormpy formula or text.
    """
    import stormpy
    from stormpy import logic

    if isinstance(formula, str):
        try:
            formula = stormpy.parse_properties(formula)
        except Exception as error:  # Storm raises its own exception types.
            raise ValueError(
                f"cannot read the property {formula!r}; a property that names variables must come "
                f"from stormpy.parse_properties(text, program) ({error})"
            ) from None
    if isinstance(formula, list | tuple):
        if len(formula) != 1:
            raise ValueError(f"from_storm takes one property, got {len(formula)}")
        formula = formula[0]
    formula = formula.get_raw_formula() if hasattr(formula, "get_raw_formula") else formula
    kinds = logic.ProbabilityOperatorFormula, logic.RewardOperatorFormula, logic.TimeOperatorFormula
    if not isinstance(formula, kinds) or formula.has_bound:
        raise ValueError(f"{formula} is not a P, R or T query, {_SUPPORTED}")
    return formula


def _sign(model: Any, formula: Any) -> float:
    if formula.has_optimality_type:
        return -1.0 if formula.optimality_type.name == "MINIMIZE" else 1.0
    if model.is_nondeterministic_model:
        raise ValueError(f"{formula} must say min or max, since the model has choices")
    return 1.0


def _states(model: Any, condition: Any) -> Bools:
    import stormpy

    try:
        holds = stormpy.model_checking(model, condition).get_truth_values_vector()
    except Exception as error:  # Storm raises its own exception types.
        raise ValueError(
            f"the model does not record in which states {condition} holds; pass this property to "
            f"stormpy.build_model when you build the model: {error}"
        ) from None
    flags = np.zeros(model.nr_states, bool)
    flags[list(holds)] = True
    return flags


def _rewards(model: Any, formula: Any, state: Ints) -> Floats:
    """Return the reward of each choice. ``state`` holds the state that each choice belongs to."""
    if not formula.is_reward_operator_formula:
        return np.ones(len(state))
    known = model.reward_models
    named = formula.has_reward_model_name()
    name = formula.reward_name if named else next(iter(known), None)
    if name not in known or (not named and len(known) > 1):
        raise ValueError(f"{formula} must name one of the model's rewards, which are {list(known)}")
    own = known[name]
    rewards = np.zeros(len(state))
    if own.has_transition_rewards:
        raise ValueError("call model.reduce_to_state_based_rewards() first")
    if own.has_state_rewards:
        rewards += np.array(own.state_rewards)[state]
    return rewards + own.state_action_rewards if own.has_state_action_rewards else rewards
