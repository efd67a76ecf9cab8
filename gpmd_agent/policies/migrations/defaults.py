"""Supplies the entries of version 4 that did not exist yet when an older file was written.

Each missing entry gets the value that a new object starts with. A file of version 4 can lack these
entries too, because an older agent that was loaded without its model saved its estimator's state
again unchanged.
"""

from warnings import warn

import numpy as np

from gpmd_envs.numerics.arrays import State
from gpmd_envs.warnings import ExportWarning


def with_defaults(content: State) -> State:
    """Return the content with every entry that version 4 can have."""
    if content["kind"] == "agent":
        return _agent(content)
    if content["kind"] == "tree":
        return _tree(content)
    return content | {"fields": _fields(content["fields"])}


def _agent(content: State) -> State:
    settings = content["settings"]
    evaluator = settings["evaluator"]["name"]
    if evaluator == "network":
        content = _network_agent(content)
    elif "ordinal" in content:
        content = _network_rollouts(content)
    elif "fingerprint" in content:
        content = _model_agent(content, evaluator)
    else:
        content = _table_agent(content, evaluator)
    settings = settings | {
        "evaluator": {"code": []} | settings["evaluator"],
        "regularizer": _regularizer(settings["regularizer"]),
        "budgets": _budgets(settings["budgets"]),
    }
    certificate = content["certificate"] and _certificate(content["certificate"])
    return content | {"settings": settings, "certificate": certificate}


def _model_agent(content: State, evaluator: str) -> State:
    if evaluator != "rollout":
        return content
    pairs = np.count_nonzero(content["available"] & ~content["terminal"][:, None])
    draws = np.full(pairs, 2)
    sampler = {"iteration": -1, "done": 0, "draws": draws, "next_draws": draws}
    return _filled(content, estimator=_model_based_estimator(), sampler=sampler)


def _table_agent(content: State, evaluator: str) -> State:
    n_actions = content["q"]["values"].shape[1]
    sampler: State = {"behaviour": np.zeros((0, n_actions)), "earlier": None}
    estimator = _model_based_estimator() if evaluator in ("rollout", "replay") else {}
    if evaluator == "rollout":
        sampler["priorities"] = np.zeros((2, 0))
    else:
        sampler |= {"endings": {}, "recent": []}
    return _filled({"batched": False} | content, estimator=estimator, sampler=sampler)


def _model_based_estimator() -> State:
    values = {name: np.zeros(0) for name in ("v", "optimistic_v", "informative_v", "guess")}
    return values | {"iteration": -1}


def _network_agent(content: State) -> State:
    content = _filled(
        _with_network(content),
        estimator={"average": np.zeros(0, np.float32), "latest": np.zeros((0, 2))},
        sampler={"uninformative": 0, "_measured_ahead": 0.0, "_has_terminated": False},
    )
    snapshots: State = {"candidate": None, "kept": None, "best": (-np.inf, -np.inf)}
    snapshots |= {"fell": 0, "returns": [], "steps": 0}
    sampler = content["sampler"]
    return content | {
        "estimator": _filled(content["estimator"], snapshots=snapshots),
        "sampler": _filled(sampler, buffer={"added": len(sampler["buffer"]["columns"]["next"])}),
    }


def _network_rollouts(content: State) -> State:
    # Only an agent whose actions are numeric amounts saves "groups". No file before version 4 holds
    # such an agent, so none of its entries can be missing.
    if "groups" in content:
        return content
    content = _filled(
        _with_network(content),
        estimator={"probed_at": 0, "probed": {}},
        sampler={"_last_batch": 1},
    )
    # Before the "rollout" evaluator supported budgets, its regression targets held only the reward.
    # They get a last axis, which now holds the reward and each budget's cost.
    targets = [
        block | {name: np.atleast_3d(block[name]) for name in ("returns", "future")}
        for block in content["estimator"]["targets"]
    ]
    return content | {"estimator": content["estimator"] | {"targets": targets}}


def _with_network(content: State) -> State:
    """Supply the entries that all agents with a network have, whatever their evaluator is."""
    problem: State = {"ordinal": False, "image": False, "masked": False, "seen": None}
    content = problem | {"clock": {"steps": 0, "reward": 0.0, "pace": 1.0}} | content
    content["seen"] = content["seen"] and {"batched": False} | content["seen"]

    has_module = "features" in content["settings"]["evaluator"].get("code", ())
    if has_module and "features" not in content["estimator"]["network"]:
        warn(
            "this file is from a release that did not save the frozen parameters and the buffers "
            "of a features module; if your module has any, they must have the values that they "
            "had in training",
            ExportWarning,
            stacklevel=1,
        )
    content["estimator"] = _filled(content["estimator"], network={"features": None})

    n = len(content["settings"]["budgets"])
    costs = {name: np.zeros(1 + n) for name in ("sums", "squares", "largest", "rolled_out")}
    content["sampler"] = _filled(content["sampler"], costs={"steps": 0, **costs})
    if not n:
        return content
    feedback: State = {"cost_scale": np.ones(n), "damping": np.ones(n), "side": np.zeros(n)}
    feedback |= {"measured_at": 0, "spacing": 0.0, "checked": None}
    return _filled(content, constraints=feedback)


def _tree(content: State) -> State:
    domain = {"action_names": None} | content["domain"]
    domain["regularizer"] = _regularizer(domain["regularizer"])
    if domain["kind"] == "RowDomain":
        settings = {"spellings": [], "states": (), "layout": (), "strict": False}
        domain = _filled(domain, settings=settings)
    parts = {"domain": domain, "budgets": _budgets(content["budgets"])}
    return {"logs": [], "duration": None} | content | parts


def _fields(fields: State) -> State:
    """Supply the entries of a solution or a fit."""
    metadata = fields["_metadata"]
    fields = fields | {
        "certificate": _certificate(fields["certificate"]),
        "_metadata": metadata | {"budgets": _budgets(metadata["budgets"])},
    }
    if "_regularizer" in fields:
        fields["_regularizer"] = _regularizer(fields["_regularizer"])
    if fields.get("_networks"):
        ensemble = {"additive": [], "network_share": 1.0}
        fields["_networks"] = _filled(fields["_networks"], q=ensemble, clones=ensemble)
    if fields.get("_table") and not fields["_table"].get("rules"):
        # The file does not separate the user's own floors and caps from the bounds that exclude
        # actions with no support in the log. So the combined bounds are treated as the user's
        # rules.
        rules = metadata.get("lower", 0.0), metadata.get("upper", 1.0)
        fields["_table"] = fields["_table"] | {"rules": rules}
    return fields


def _certificate(certificate: State) -> State:
    return {"likely_gap": certificate["gap"]} | certificate


def _regularizer(parts: list[State]) -> list[State]:
    """Describe each user-defined regularizer, whose code a file does not hold.

    Older files say nothing about such a regularizer. It is assumed to be a penalty that takes its
    states as row numbers of a table.
    """
    return [{"absent": (False, True)} | x if x["arguments"] is None else x for x in parts]


def _budgets(budgets: list[State]) -> list[State]:
    return [{"tabulated": False} | budget for budget in budgets]


def _filled(state: State, **defaults: State) -> State:
    """Return ``state``, with the ``defaults`` for each named part added where it lacks them."""
    return state | {name: each | state.get(name, {}) for name, each in defaults.items()}
