"""Converts the content of a file from version 4 to version 5."""

import math
from collections.abc import Callable

import numpy as np

from gpmd_agent.policies.migrations.defaults import with_defaults
from gpmd_agent.policies.migrations.masks import with_need_for_masks
from gpmd_envs.numerics.arrays import State


def from_version_4(content: State) -> State:
    """Apply each change of the format from version 4 to version 5, in the order of this list."""
    changes: list[Callable[[State], State]] = [
        with_defaults,
        _with_problem_tag,
        _with_check_as_evaluation,
        _with_gradient_dual,
        with_need_for_masks,
        _with_no_budget_status,
        _without_traces_of_rows,
        _with_comparisons_of_a_tree,
        _with_known_environment,
        _with_weights_in_limits,
        _with_codes_and_leash,
    ]
    for change in changes:
        content = change(content)
    return content


def _with_problem_tag(content: State) -> State:
    """Version 4 did not name the kind of an agent's problem, but the problem's keys show it."""
    if content["kind"] != "agent":
        return content
    if "groups" in content:
        tag = "quantities"
    elif "ordinal" in content:
        tag = "candidates" if content["spaces"][1]["kind"] == "Candidates" else "features"
    else:
        tag = "model" if "fingerprint" in content else "visited"
    return content | {"problem": tag}


def _with_check_as_evaluation(content: State) -> State:
    """Move the costs' intervals from the check of the budgets into the agent's evaluation.

    The check is the entry ``checked``, which holds the measurements by which the Lagrange
    multipliers were chosen. Version 3 did not evaluate the final policy on fresh runs, so the check
    held the costs' intervals too, and version 4 kept them there. No runs measured the value of such
    a policy, so the value's interval is (−∞, ∞).
    """
    if content["kind"] != "agent" or not content["constraints"].get("checked"):
        return content
    checked = dict(content["constraints"]["checked"])
    intervals = checked.pop("intervals", None)
    episodes = checked.pop("runs", 0)
    content = content | {"constraints": content["constraints"] | {"checked": checked}}
    if intervals is None or content["confirmed"]:
        return content
    evaluation = {
        "value": np.nan,
        "interval": (-np.inf, np.inf),
        "gain": None,
        "gain_interval": None,
        "costs": checked["costs"],
        "cost_intervals": [(low, high) for low, high in intervals.tolist()],
        "basis": "the runs that checked the budgets, which did not measure the value",
        "episodes": episodes,
    }
    confirmed = {"evaluation": evaluation, "penalty": 0.0, "scale": 0.0, "steps": content["steps"]}
    return content | {"confirmed": confirmed}


def _with_gradient_dual(content: State) -> State:
    """Move the policy network and its optimizer from the estimator's entry to the dual's entry.

    This applies to an agent whose actions are amounts. Its policy network is GPMD's dual variable
    ξ.

    In version 4 the estimator held both, and returned ξ as its Q. Every gradient step had the size
    that η = 1 gives now, whatever ``eta`` the settings named. So the agent continues with the
    default ``eta``.
    """
    if content["kind"] != "agent" or "xi" not in content["estimator"]:
        return content
    old = content["estimator"]
    xi_optimizer, value_optimizer = old["optimizers"]
    low, high = (np.asarray(content["spaces"][1][end], float) for end in ("low", "high"))
    nothing = np.clip(0.0, low, high)
    # A switch is a learned decision to set an amount to zero, as with a fixed ordering cost.
    # Version 4 had no switches, so both arrays of flags are False, and the other four arrays are
    # never used.
    flags = np.zeros(len(low), bool)
    switches = [flags, flags, nothing, 0 * nothing, 0 * nothing, nothing]
    scales = {
        "sizes": np.maximum((high - low) / 2, 1e-12),
        "units": old["xi"]["unit"],
        "std": old["xi"]["std"] if xi_optimizer["steps"] else np.zeros(0),
        # Version 4 saved the value network's mean squared error pooled over all the perturbations
        # of the action that the rollouts try. Version 5 has a separate mean for each perturbation,
        # so the pooled entry is dropped.
        "means": {name: mean for name, mean in old["scales"].items() if name != "errors"},
        "iterations": xi_optimizer["steps"] / 4,  # An iteration had four gradient steps.
        "switches": switches,
    }
    estimator = {
        "is_open": True,
        "updates": old["updates"],
        "values": _scaled_network(old["values"]),
        "optimizer": value_optimizer,
        "scales": scales,
    }
    no_q = {"values": np.zeros((0, len(low)))}
    iterate = content["iterate"]
    xi = iterate["dual"]["q"] | {"switches": switches}
    iterate = iterate | {
        "dual": {"q": xi | {"model": _scaled_network(xi["model"])}, "optimizer": xi_optimizer},
        "eta": iterate["eta"] and 1.0,
        "estimate": iterate["estimate"] and iterate["estimate"] | {"q": no_q},
    }
    settings = content["settings"] | {"eta": None}
    return content | {"settings": settings, "estimator": estimator, "iterate": iterate, "q": no_q}


def _with_no_budget_status(content: State) -> State:
    """Give the policy an empty budget status, so that it still predicts whatever its costs are."""
    none = {"budget_status": ()}
    if content["kind"] == "tree":
        return content | {"evaluation": content["evaluation"] | none}
    if content["kind"] != "agent":
        return content | {"fields": content["fields"] | {"_budget_status": ()}}
    confirmed, constraints = content["confirmed"], content["constraints"]
    confirmed = confirmed and confirmed | {"evaluation": confirmed["evaluation"] | none}
    # The ``feasible`` flag is dropped, because it follows from the costs and their margins.
    if constraints.get("solution"):
        solution = {key: x for key, x in constraints["solution"].items() if key != "feasible"}
        constraints = constraints | {"solution": solution}
    added = {"carried_status": (), "rejected": None}
    return content | added | {"confirmed": confirmed, "constraints": constraints}


def _with_known_environment(content: State) -> State:
    """Add the defaults for two facts about an agent's environment that version 4 did not record.

    The first is whether the agent learned under ``VecNormalize``. The second is which states were
    visited only before ``set_env`` replaced the environment. If the agent began with a tabular
    policy and then changed to a network, the tabular policy's states are under the key ``seen``.
    """
    if content["kind"] != "agent":
        return content
    if content.get("seen"):
        content = content | {"seen": content["seen"] | {"stale": []}}
    return content | {"normalized": False, "stale": []}


def _with_weights_in_limits(content: State) -> State:
    """Give every amount the weight 1, in the recorded sums and in the limits of a sampler's states.

    A limit now bounds a weighted sum of amounts, whereas all sums in version 4 were unweighted.
    Version 4 also had no action that takes both limits and masks, so a policy needs only the
    limits.
    """
    if content["kind"] != "agent" or content["problem"] != "quantities":
        return content
    sampler = content["sampler"]
    states = sampler["states"]
    if states and states["masks"] is not None and states["masks"].ndim == 3:
        tables = np.pad(states["masks"], [(0, 0), (0, 1), (0, 0)], constant_values=1.0)
        sampler = sampler | {"states": states | {"masks": tables}}
    sums = [(columns, False) for columns in content["sums"]]
    needs = ["action_limits"] if content["masked"] else []
    return content | {"sampler": sampler, "sums": sums, "needs": needs}


def _with_comparisons_of_a_tree(content: State) -> State:
    """Add the entries that version 4 did not save for a decision tree.

    Such a tree was compared only with its teacher, the policy that it was distilled from. Its
    splits are not known to enforce the action mask, so ``mask_features`` is empty.

    Version 4 did not record a tree's objective, so it is taken to be an episode's return.
    """
    if content["kind"] != "tree":
        return content
    evaluation = content["evaluation"] | {"_other": "the teacher"}
    added = {"teacher_evaluation": evaluation, "gains": None, "objective": (1.0, False)}
    domain = content["domain"] | {"mask_features": []}
    return content | added | {"evaluation": evaluation, "domain": domain}


def _with_codes_and_leash(content: State) -> State:
    """Add two entries that version 4 did not have for an agent with a network.

    ``codes`` describes extra one-hot inputs, of which an old network has none. ``leash`` is the
    reward below which the "rollout" evaluator restarts its simulated trajectories more often. It
    starts at −∞, so no reward counts as poor until that threshold has been measured.
    """
    if content["kind"] != "agent" or "ordinal" not in content:
        return content
    codes = [np.zeros(0, np.int64), np.zeros(0), np.zeros(0)]
    sampler = content["sampler"]
    if content["settings"]["evaluator"]["name"] == "rollout":
        sampler = sampler | {"leash": -math.inf}
    return content | {"codes": codes, "sampler": sampler}


def _scaled_network(old: State) -> State:
    """Convert a network whose linear term and scales were stored apart from its weights."""
    normalization = {name: old[name] for name in ("mean", "std", "offset")}
    normalization |= {"units": old["unit"], "advantage_learning": 0.0, "furthest": math.inf}
    return {"weights": np.append(old["weights"], old["linear"]), "normalization": normalization}


def _without_traces_of_rows(content: State) -> State:
    """Drop the entries of a tree or a fit that could reveal single rows of the user's log.

    They are the hashes of single rows, a tree's sample of rows, and the rare words of a column.
    None of these affects a decision. A tabular fit keeps its states, because the sketch by which it
    recognizes its log is computed from them.
    """
    if content["kind"] == "tree":
        marks = [{"fingerprint": mark["fingerprint"], "sketch": None} for mark in content["logs"]]
        return _without(content, "examples") | {"logs": marks}
    if content["kind"] != "network fit":
        return content
    networks = _without(content["fields"]["_networks"], "single")
    networks["columns"] = [
        (name, [_without(entry, "rare_words") for entry in entries])
        for name, entries in networks["columns"]
    ]
    return content | {"fields": content["fields"] | {"_networks": networks}}


def _without(state: State, key: str) -> State:
    return {name: value for name, value in state.items() if name != key}
