"""The roles of a log's columns, and the headings that they usually have."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpmd_envs.checks import one_of
from gpmd_envs.files.header import STEP_COLUMNS, Schema

ENTITIES = (
    "run",
    "session",
    "patient",
    "subject",
    "stay",
    "icustay",
    "machine",
    "customer",
    "user",
)
_LIKELY = {
    "state": ("observations", "states"),
    "action": ("actions", "decision"),
    "reward": ("rewards", "profit"),
    "next_state": ("next_observations", "next_states", "new_state", "obs_next", "s2"),
    "terminated": ("terminal", "terminals", "terminations", "dones", "is_terminal"),
    "truncated": ("timeouts", "timeout", "truncations", "episode_terminals"),
    "propensity": ("propensity", "propensities", "propensity_score", "pscore", "action_prob"),
    "episode": [
        f"{name}{suffix}"
        for name in ("episode", "ep", "eps", "trajectory", "traj", "trial", *ENTITIES)
        for suffix in ("", "s", "id", "no", "nr", "num", "number", "index", "idx")
    ],
    "time": (
        *(
            "step",
            "timestep",
            "t",
            "steps",
            "stepid",
            "stepno",
            "stepnumber",
            "stepindex",
            "stepidx",
        ),
        *("timestamp", "datetime", "date+time", "period", "round"),
        "year+quarter+month+week+day+hour+minute",
    ),
}
_SCHEMA = Schema(
    "log",
    {**STEP_COLUMNS, "terminated": ("done",), "truncated": ()},
    ("state", "action", "reward"),
    _LIKELY | {"terminal": ("terminal",)},  # Beside a column of terminations; see ``flags_meant``.
    keeps_others=True,
)
# These roles go only to a column that is named for them: a patient's weight is a feature.
_ONLY_NAMED = ("cluster", "weight")
_ORDERING = ("next_state", "terminated", "truncated", "terminal", "episode", "time")
_SPREAD = (
    "state",
    "action",
    "next_state",
    "episode",
    "time",
    "cluster",
)  # May have several columns.


def log_schema(chosen: dict[str, list[Any]], bandit: bool) -> Schema:
    """A log of single decisions has no order, and needs no state.

    A column that is named as its episode groups rows that are not independent.
    """
    if bandit and chosen.get("episode") and "cluster" not in chosen:
        chosen = chosen | {"cluster": chosen["episode"]}
    schema = replace(_SCHEMA, chosen=chosen | (dict.fromkeys(_ORDERING, ()) if bandit else {}))
    if bandit or chosen.get("state") == []:
        return replace(schema, required=("action", "reward"))
    return schema


def chosen_columns(columns: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The list of headings that the user gave for each role."""
    chosen = {}
    for role, names in columns.items():
        one_of("a role in columns", role, [*_LIKELY, *_ONLY_NAMED])
        chosen[role] = (
            list(names)
            if isinstance(names, list | tuple | range)
            else [names] * (names is not None)
        )
        if len(chosen[role]) != 1 and (
            role not in _SPREAD if chosen[role] else role in ("action", "reward")
        ):
            raise ValueError(f"{role} needs one column, got {names!r}")
    return chosen
