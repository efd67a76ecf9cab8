"""Converts the content of a file from version 2 to version 3."""

from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.spaces import Text, flatdim

from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.spaces.descriptions import build_space, describe_space


def from_version_2(content: State) -> State:
    """Separate an agent's estimator from its sampler, and store each Q as a dict.

    In version 2 the estimator also held the sampler's state, and Q was a plain array for both
    tables and networks.
    """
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


def _with_text_length(content: State) -> State:
    """Return the observation space's description, with the length of each ``Text`` filled in.

    Version 2 saved a ``Text`` space without its length and its characters. The length is inferred
    from the network's input width. This assumes that all texts are equally long, and use
    Gymnasium's default characters.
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
        """Split version 2's array into the network's weights and the Lagrange multipliers.

        The array held the weights, followed by −multiplier × cost unit for each budget.
        """
        scores = scores.ravel()
        scaled = -scores[size:] if scores.size else 0 * units[1:]
        multipliers = scaled / np.where(units[1:] > 0, units[1:], 1.0)
        return {"weights": scores[:size].astype(np.float32), "multipliers": multipliers}

    # Each entry of version 2's replay buffer held a complete n-step return. The entry is converted
    # to a single transition, whose discount is that of all n steps together.
    held = np.roll(old["buffer"]["held"], -old["buffer"]["added"])
    columns = {name: np.repeat(held[name], 2, axis=0) for name in ("discount", "rules")}
    # Each old entry becomes two slots of the new buffer, which hold the network's inputs before and
    # after the transition.
    columns["inputs"] = held["inputs"].reshape(-1, held["inputs"].shape[-1])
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
