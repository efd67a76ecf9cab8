"""Converts the content of a file from version 3 to version 4."""

from collections.abc import Iterable, Sequence
from typing import Any

from gpmd_envs.numerics.arrays import State


def from_version_3(content: State) -> State:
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
    return content | {"fields": _typed_fields(content["fields"])}


def _constraints(content: State) -> State:
    """A check stood for as long as the count of steps was its own."""
    constraints = dict(content["constraints"])
    if "exchange" in constraints:
        constraints["cost_scale"] = constraints.pop("exchange")
    checked = constraints.pop("checked", None)
    if checked and checked["steps"] == content["steps"]:
        constraints["checked"] = {k: x for k, x in checked.items() if k != "steps"}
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


def _typed_fields(fields: State) -> State:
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
