"""Brings the content of an older file up to today's version, one version at a time."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.spaces import Text, flatdim

from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.play.descriptions import build_space, describe_space


def migrated(content: State, version: int) -> State:
    for step in (_from_version_1, _from_version_2, _from_version_3)[max(version, 1) - 1 :]:
        content = step(content)
    return content


def _from_version_1(content: State) -> State:
    """It held only agents, with no budgets."""
    settings = {**content["settings"], "budgets": []}
    added: State = {"kind": "agent", "kept": None, "origin": 0, "final": [], "settings": settings}
    estimator = content["estimator"]
    if settings["evaluator"]["name"] == "trajectory":
        estimator = {**estimator, "hopeful": estimator["q"]}
    return {**content, **added, "estimator": estimator}


def _from_version_2(content: State) -> State:
    """An estimator held its sampler's state too, and Q was an array whatever it stood for."""
    if content["kind"] != "agent":
        return content
    network = content["settings"]["evaluator"]["name"] == "network"
    parts, as_q = (_network_parts if network else _table_parts)(content)
    if network:
        parts["spaces"] = [_with_text_length(content), content["spaces"][1]]
    iterate = content["iterate"]
    dual = dict(iterate["dual"])
    estimate = iterate["estimate"]
    q = as_q(iterate["dual"]["scores"] if network else content["q"])
    dual["q"] = as_q(dual.pop("scores"))
    estimate = estimate and {**estimate, "q": as_q(estimate["q"])}
    return {**content, **parts, "q": q, "iterate": {**iterate, "dual": dual, "estimate": estimate}}


def _from_version_3(content: State) -> State:
    """A budget was a tuple with no labels, and solutions and fits kept one untyped dict."""
    if content["kind"] == "agent":
        settings = content["settings"]
        budgets = _budgets(settings["budgets"])
        settings = settings | {"budgets": budgets}
        added = {"settings": settings, "shown": None, "confirmed": None, "unfinished": None}
        added |= {"keeps_baseline": False, "baseline_until": None}
        return content | added | {"constraints": _constraints(content)} | _estimator(content)
    if content["kind"] == "tree":
        return content | {"budgets": _budgets(content["budgets"])}
    return content | {"fields": typed_fields(content["fields"])}


def _constraints(content: State) -> State:
    """A check stood for as long as the count of steps was its own."""
    constraints = dict(content["constraints"])
    if "exchange" in constraints:
        constraints["cost_scale"] = constraints.pop("exchange")
    checked = constraints.pop("checked", None)
    if checked and checked["steps"] == content["steps"]:
        constraints["checked"] = {k: x for k, x in checked.items() if k not in ("runs", "steps")}
    return constraints


def _estimator(content: State) -> State:
    """Rollouts measured other things. A network's sampler held its snapshots, and the policy to
    hand out went by the count of steps.
    """
    if "measured" in content["estimator"]:
        actions, completion, *_ = content["estimator"]["measured"]
        measured = {"actions": actions, "completion": completion}
        return {"estimator": content["estimator"] | {"measured": measured}}
    if content["settings"]["evaluator"]["name"] != "network":
        return {}
    sampler = content["sampler"]
    clock = content["steps"], content["steps"] - sampler.get("uninformative", 0)
    moved = {"snapshots": sampler.get("snapshots", {}), "clock": clock}
    return {"estimator": content["estimator"] | moved}


def typed_fields(fields: State) -> State:
    """The fields of a solution or a fit of version 3, with its ``_setting`` as today's records."""
    fields = dict(fields)
    setting = fields.pop("_setting", {})

    def record(*names: str) -> State:
        return {name: setting[name] for name in names if name in setting}

    fields["_metadata"] = record("gamma", "average", "lower", "upper", "terminal") | {
        "budgets": _budgets(setting.get("budgets", ())),
        "spaces": record("spaces", "labels") or None,
    }
    if "gain" not in fields:  # It is no fit.
        return fields
    fields["_fingerprint"] = setting.get("log")
    fields["_reading"] = setting.get("reading")
    fields["_table"] = record("layout", "elsewhere", "rules", "strict") or None
    if "clones" in setting:
        names = "columns", "kinds", "threshold", "hidden", "q", "clones", "single"
        fields["_networks"] = record(*names)
    return fields


def _budgets(described: Iterable[Sequence[Any]]) -> list[State]:
    """With no labels, each keeps the order of the policy that holds it."""
    return [
        {"cost": cost, "limit": limit, "per": per[0] if per else None, "labels": None}
        for cost, limit, *per in described
    ]


def _with_text_length(content: State) -> State:
    """A ``Text`` was saved without its length and characters. The network's width gives the first.

    That takes the texts to be equally long, and of Gymnasium's default characters.
    """
    texts: list[State] = []

    def width(space: State) -> int:
        if space["kind"] == "Text":
            texts.append(space)
            return 0
        if "parts" in space:
            return sum(width(x[1] if space["kind"] == "Dict" else x) for x in space["parts"])
        return flatdim(build_space(space))

    observations = deepcopy(content["spaces"][0])
    others = width(observations)
    for text in texts:
        length = (content["estimator"]["buffer"]["held"]["inputs"].shape[-1] - others) // len(texts)
        text |= describe_space(Text(length))
    return observations


def _table_parts(content: State) -> tuple[State, Any]:
    names = {
        "hopeful_v": "optimistic_v",
        "hopeful": "optimistic_q",
        "explorer": "behaviour",
        "prices": "multipliers",
        "toll": "cost_penalty",
        "shown": "feasible",
    }

    def renamed(state: State) -> State:
        return {names.get(key, key): value for key, value in state.items()}

    state = renamed(content["estimator"])
    if "next_v" in state:
        state["guess"] = state["v"]
        state["v"] = state["next_v"]
    if "size" in state:
        state["batch"] = {"size": state["size"]}
    constraints = {"solution": content["kept"] and renamed(content["kept"])}
    parts = {"estimator": state, "sampler": state, "constraints": constraints}
    return parts, lambda table: {"values": table}


def _network_parts(content: State) -> tuple[State, Any]:
    old = content["estimator"]
    steps = content["steps"]
    weights = old["weights"]
    scales = old["scales"]
    prices = old["prices"]
    size = len(weights["online"])
    adam = weights["adam"]
    trained, squares = old["counted"]
    units = np.append(scales["reward"], scales.get("costs", ()))

    def as_q(scores: Floats) -> State:
        """The weights were followed by minus each multiplier, times its cost's unit."""
        scores = scores.ravel()
        scaled = -scores[size:] if scores.size else 0 * units[1:]
        multipliers = scaled / np.where(units[1:] > 0, units[1:], 1.0)
        return {"weights": scores[:size].astype(np.float32), "multipliers": multipliers}

    # Each record held a whole n-step return, which is a transition with a smaller discount.
    held = np.roll(old["buffer"]["held"], -old["buffer"]["added"])
    columns = {name: np.repeat(held[name], 2, axis=0) for name in ("discount", "rules")}
    columns["inputs"] = held["inputs"].reshape(-1, held["inputs"].shape[-1])  # Before, and after.
    columns["next"] = np.tile([1, -1], len(held))
    columns["action"] = np.repeat(held["action"], 2)[:, None]
    estimator = {
        "target": weights["target"],
        "trained": trained,
        "network": {
            "normalization": {"mean": scales["mean"], "std": scales["spread"], "units": units}
        },
        "regression": {
            "weights": weights["online"],
            "moments": np.array([adam["exp_avg"], adam["exp_avg_sq"]]) if adam else None,
            "steps": int(adam["step"]) if adam else 0,
        },
    }
    sampler = {
        "buffer": {
            "origin": old["buffer"]["origin"],
            "columns": columns | {"rewards": np.repeat(held["paid"], 2, axis=0)},
        },
        "costs": {
            "steps": steps,
            "sums": np.append(0.0, prices["spent"]),
            "squares": np.append(squares, prices["squares"]),
        },
        "episodes": old["episodes"],
    }
    constraints = {**prices, "integral": prices["level"], "reward_scale": scales["reward"]}
    return {"estimator": estimator, "sampler": sampler, "constraints": constraints}, as_q
