"""Converts the content of a file from version 3 to version 4."""

from collections.abc import Iterable, Sequence
from typing import Any

from gpmd_envs.numerics.arrays import State


def from_version_3(content: State) -> State:
    """Convert budgets to dicts, and the settings of a solution or a fit to typed records.

    In version 3 a budget was a tuple with no labels, and solutions and fits kept their settings in
    one untyped dict.
    """
    if content["kind"] == "agent":
        settings = content["settings"]
        budgets = _budgets(settings["budgets"])
        settings = settings | {"budgets": budgets}
        added = {"settings": settings, "shown": None, "confirmed": None, "unfinished": None}
        added |= {"keeps_baseline": False, "baseline_until": None}
        return content | added | {"constraints": _constraints(content)} | _estimator(content)
    if content["kind"] == "tree":
        return content | {"budgets": _budgets(content["budgets"])}
    return content | {"fields": _typed_fields(content["fields"])}


def _constraints(content: State) -> State:
    """Rename ``exchange`` to ``cost_scale``, and drop outdated measurements of the costs.

    The ``checked`` entry holds those measurements. In version 3, it was valid only while its step
    count equalled the agent's.
    """
    constraints = dict(content["constraints"])
    if "exchange" in constraints:
        constraints["cost_scale"] = constraints.pop("exchange")
    checked = constraints.pop("checked", None)
    if checked and checked["steps"] == content["steps"]:
        constraints["checked"] = {k: x for k, x in checked.items() if k != "steps"}
    return constraints


def _estimator(content: State) -> State:
    """Return the entries that replace the agent's estimator, if it needs converting.

    In version 3, the rollout estimator stored its measurements as a tuple. Its first two items
    become a dict, and the others are dropped. The network estimator's snapshots (the saved weights
    of earlier iterations) were stored with the sampler, and are moved to the estimator. The step
    count determined which snapshot the user got as the policy, so it is kept as ``clock``.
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


def _typed_fields(fields: State) -> State:
    """Return the fields of a solution or a fit, with ``_setting`` split into typed records."""
    fields = dict(fields)
    setting = fields.pop("_setting", {})

    def record(*names: str) -> State:
        return {name: setting[name] for name in names if name in setting}

    fields["_metadata"] = record("gamma", "average", "lower", "upper", "terminal") | {
        "budgets": _budgets(setting.get("budgets", ())),
        "spaces": record("spaces", "labels") or None,
    }
    # Only the result of ``fit`` has a gain over the logged behaviour. So these are the fields of a
    # result of ``solve``, which needs nothing more.
    if "gain" not in fields:
        return fields
    fields["_fingerprint"] = setting.get("log")
    fields["_reading"] = setting.get("reading")
    fields["_table"] = record("layout", "elsewhere", "rules", "strict") or None
    if "clones" in setting:
        names = "columns", "kinds", "threshold", "hidden", "q", "clones", "single"
        fields["_networks"] = record(*names)
    return fields


def _budgets(described: Iterable[Sequence[Any]]) -> list[State]:
    """Convert budgets from tuples to dicts.

    They get no labels, so each cost table stays in the order of the policy's states and actions.
    """
    return [
        {"cost": cost, "limit": limit, "per": per[0] if per else None, "labels": None}
        for cost, limit, *per in described
    ]
