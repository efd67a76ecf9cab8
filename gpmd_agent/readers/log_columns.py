"""The roles of a log's columns, and the headings that they usually have."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gpmd_envs.checks import one_of
from gpmd_envs.files.header import STEP_COLUMNS, Schema, bare_name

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
_EPISODES = ("episode", "ep", "eps", "trajectory", "traj")
_ID_SUFFIXES = ("", "s", "id", "no", "nr", "num", "number", "index", "idx")
# The usual headings of a column that groups episodes into clusters, such as a patient's or a
# clinic's id.
GROUP_HEADINGS = {
    f"{name}{suffix}"
    for name in (*ENTITIES, "school", "shop", "store", "clinic", "hospital", "site", "village")
    for suffix in ("", "id", "no", "nr", "number")
}
_LOSSES = ("loss", "losses")  # A column with such a heading is the outcome if there is no reward.
_COSTS = ("cost", "costs")
_LIKELY = {
    "state": ("observations", "states"),
    "action": ("actions", "decision"),
    "reward": ("rewards", "profit", *_LOSSES),
    "next_state": ("next_observations", "next_states", "new_state", "obs_next", "s2"),
    "terminated": ("terminal", "terminals", "terminations", "dones", "is_terminal"),
    "truncated": ("timeouts", "timeout", "truncations", "episode_terminals"),
    "propensity": (
        *("propensity", "propensities", "propensity_score", "pscore"),
        *("action_prob", "action_probability", "probability", "prob"),
    ),
    "censored": ("censored+is_censored+right_censored+censoring+censor+cens+cnsr",),
    "cluster": ("cluster", "cluster_id", "cluster_no", "cluster_nr", "cluster_number"),
    "episode": [
        f"{name}{suffix}" for name in (*_EPISODES, "trial", *ENTITIES) for suffix in _ID_SUFFIXES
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


class _LogSchema(Schema):
    def hint(self, header: Sequence[Hashable]) -> str:
        """Suggest how to name a cost column as the loss, if the log has no reward column.

        A cost is not taken as the loss automatically, since the user may mean it for a budget.
        """
        costs = [heading for heading in header if bare_name(heading) in _COSTS]
        if not costs or "reward" not in self.missing(header):
            return super().hint(header)
        return (
            f"; if {costs[0]!r} is the outcome and lower is better, use --column loss={costs[0]} "
            f"(columns={{'loss': {costs[0]!r}}} in Python); any other role is named in the same way"
        )


_SCHEMA = _LogSchema(
    "log",
    {**STEP_COLUMNS, "terminated": ("done",), "truncated": ()},
    ("state", "action", "reward"),
    # A column headed "terminal" normally has the role "terminated". It gets the separate role
    # "terminal" only if another column, such as "done", already has the role "terminated".
    # ``flags_meant`` then works out which of the two columns marks terminations.
    _LIKELY | {"terminal": ("terminal",)},
    keeps_others=True,
)
# These roles are assigned only if the user names the column. A column headed "weight" may well be a
# feature, such as a patient's weight.
_ONLY_NAMED = ("weight",)
_ORDERING = ("next_state", "terminated", "truncated", "terminal", "episode", "time")
# These roles may have several columns.
_SPREAD = (
    "state",
    "action",
    "next_state",
    "episode",
    "time",
    "cluster",
)


def log_schema(chosen: dict[str, list[Any]], bandit: bool) -> Schema:
    """Return the schema of a log, given the columns that the user has ``chosen``.

    With ``bandit``, each row is a single decision, so the log has no order and needs no state. A
    column that the user names as the episode then becomes the cluster, because it groups rows that
    are not independent.
    """
    if "loss" in chosen:
        chosen = {"reward" if role == "loss" else role: names for role, names in chosen.items()}
    if bandit and chosen.get("episode") and "cluster" not in chosen:
        chosen = chosen | {"cluster": chosen["episode"]}
    schema = replace(_SCHEMA, chosen=chosen | (dict.fromkeys(_ORDERING, ()) if bandit else {}))
    if bandit or chosen.get("state") == []:
        return replace(schema, required=("action", "reward"))
    return schema


def says_episode(heading: object) -> bool:
    """Whether a heading means an episode, and not an entity with several, such as a patient."""
    return bare_name(heading) in {name + suffix for name in _EPISODES for suffix in _ID_SUFFIXES}


def outcome_is_loss(chosen: Mapping[str, object], heading: object) -> bool:
    """Whether the outcome column, which has this ``heading``, is a loss and not a reward."""
    return "loss" in chosen or ("reward" not in chosen and bare_name(heading) in _LOSSES)


def chosen_columns(columns: Mapping[str, object]) -> dict[str, list[Any]]:
    """Check the user's ``columns`` argument, and return the list of headings for each role."""
    if "reward" in columns and "loss" in columns:
        raise ValueError(
            "a log has one outcome, so name either its reward or its loss; to limit a second "
            "column, give it a budget"
        )
    chosen = {}
    for role, names in columns.items():
        one_of("a role in columns", role, [*_LIKELY, "loss", *_ONLY_NAMED])
        chosen[role] = (
            list(names)
            if isinstance(names, list | tuple | range)
            else [names] * (names is not None)
        )
        if len(chosen[role]) != 1 and (
            role not in _SPREAD if chosen[role] else role in ("action", "reward", "loss")
        ):
            raise ValueError(f"{role} needs one column, got {names!r}")
    return chosen
