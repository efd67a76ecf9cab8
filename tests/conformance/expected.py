"""Every combination of features that cannot be asked for, is refused, or warns.

A message is a regular expression. A refusal or a warning that is not listed here fails the test.
"""

from gpmd_agent import BaselineWarning, BudgetWarning, ConvergenceWarning, EstimateWarning

LOGS = ("fit_table", "fit_network", "bandit")
TABLES = ("exact", "rollout_model", "rollout_table", "replay", "trajectory")
AMOUNTS = (
    "whole_amounts",
    "continuous_amounts",
    "weighted_amounts",
    "amounts_per_row",
    "choice_with_amounts",
    "amounts_with_fixed_cost",
)
UNLISTED = ("components", *AMOUNTS, "candidates")
RULES = ("row", "pair", "function", "caps", "avoid", "penalty")
BUDGETS = ("as_reward", "per_episode", "per_step", "per_time")

# The interface has no way to ask for these.
IMPOSSIBLE = [
    # A model and a log list their actions.
    {"learner": ("solve", "exact", "rollout_model", *LOGS), "action": UNLISTED},
    # Neither solve nor fit has the arguments memory and baseline.
    {"learner": ("solve", *LOGS), "memory": True},
    {"learner": ("solve", *LOGS), "baseline": True},
    # A log has no masks and no durations, and fit has no argument average.
    {"learner": LOGS, "masks": True},
    {"learner": LOGS, "durations": True},
    {"learner": LOGS, "objective": "average"},
    # A single decision leads to no state that could be avoided.
    {"learner": "bandit", "rule": "avoid"},
]

# Learning raises a ValueError.
REFUSED = [
    ({"budget": "per_time", "durations": False}, "per=.time. needs the steps' lengths"),
    ({"budget": "per_episode", "objective": "average"}, "the long-run average has no episodes"),
    (
        {
            "learner": "solve",
            "budget": ("per_episode", "per_step", "per_time"),
            "objective": "discount",
            "durations": True,
        },
        "with durations and a discount, a budget must be discounted alike",
    ),
    (
        {"learner": "solve", "budget": "per_time", "objective": "total", "durations": True},
        "solve keeps a budget per=.time. only in the long run",
    ),
    ({"learner": TABLES, "objective": "average"}, "average=True needs a network"),
    (
        {"learner": ("rollout_table", "replay", "trajectory"), "durations": True},
        "the steps' durations needs a network",
    ),
    (
        {"learner": ("exact", "rollout_model"), "durations": True, "budget": BUDGETS},
        "the steps' durations needs a network",
    ),
    ({"learner": "exact", "memory": True}, "takes no memory"),
    (
        {"learner": ("rollout_model", "rollout_table"), "memory": True},
        "a memory or a hidden state need a network",
    ),
    (
        {
            "learner": ("rollout_table", "replay", "trajectory"),
            "action": "components",
        },
        "more than 100,000 actions",
    ),
    ({"learner": ("replay", "trajectory", "network"), "action": AMOUNTS}, "cannot roll out"),
    ({"learner": "rollout_table", "action": AMOUNTS}, "Quantities are learned by a network"),
    (
        {"learner": ("rollout_table", "replay", "trajectory"), "action": "candidates"},
        "Candidates needs? a network",
    ),
    ({"action": AMOUNTS, "rule": RULES}, "a rule on probabilities, and Quantities have none"),
    ({"action": "components", "rule": "pair"}, "must go by component"),
    ({"action": "components", "rule": "avoid"}, "Avoid is a rule on whole actions"),
    ({"action": "candidates", "rule": "pair"}, "names the state 2, which does not exist"),
    ({"action": "candidates", "rule": "avoid"}, "the observation 0 is outside its space"),
    ({"action": "amounts_per_row", "memory": True}, "take no memory"),
    ({"action": "candidates", "memory": True}, "Candidates take no memory"),
    ({"rule": "pair", "memory": True}, "with memory, a table of states cannot be a rule"),
    ({"rule": "avoid", "memory": True}, "with memory, Avoid cannot be a rule"),
    ({"learner": "fit_network", "rule": "pair"}, "a rule or a cost names states"),
]

# The policy is learned, but a later step raises a ValueError. The first entry that matches counts.
REFUSED_LATER = {
    "distill": [
        ({"action": AMOUNTS}, "distill takes no Quantities"),
        ({"action": "candidates"}, "distill takes no Candidates"),
        ({"action": ("components", "parts")}, "component"),
    ],
    "onnx": [
        ({"rule": "function"}, "ONNX graph cannot hold the rule Forbid"),
        ({"learner": "fit_network", "rule": "avoid"}, "ONNX graph cannot hold the rule Avoid"),
    ],
}

# A rule that differs between states may overrule a leaf, and then the tree's export to
# Python is refused. That depends on the tree that was found. Any other refusal fails the test,
# except that of a tree whose probabilities show that it randomizes.
MAY_OVERRULE = [{"rule": ("pair", "function", "avoid")}]

NOT_KEPT = BudgetWarning, "likely holds, but cannot be shown|is broken|was not checked"
UNSPENT = BudgetWarning, "binds, but the policy spends only"
KEEPS_BASELINE = BaselineWarning, "the agent keeps to the baseline"
FEW_EPISODES = EstimateWarning, "the log cannot answer how good the policy is"
POOR_TREE = ConvergenceWarning, "leaves the tree earns .*, where its teacher earns"

# The warnings that a step may give, since its samples may be too few. The test requires NOT_KEPT
# exactly if the budget's status calls for it, and KEEPS_BASELINE exactly if the agent does so. A
# policy with either warning is still checked, and one that is over its budget must be refused.
WARNINGS = {
    "learn": [
        (
            {"learner": ("rollout_network", "network", "fit_network", "bandit"), "budget": BUDGETS},
            NOT_KEPT,
        ),
        ({"learner": ("rollout_network", "network"), "budget": BUDGETS}, UNSPENT),
        ({"learner": "fit_network"}, FEW_EPISODES),
        ({"learner": "replay", "budget": "per_step", "baseline": True}, KEEPS_BASELINE),
        ({"learner": "replay", "budget": "per_step", "baseline": True}, NOT_KEPT),
        ({"learner": "rollout_network", "budget": BUDGETS, "baseline": True}, KEEPS_BASELINE),
    ],
    "evaluate": [({"budget": BUDGETS}, NOT_KEPT)],
    "distill": [
        ({"budget": BUDGETS}, NOT_KEPT),
        ({"budget": BUDGETS}, POOR_TREE),
    ],
}

# These work, but would take too many steps. The test checks that other cases hold all their pairs.
LEFT_OUT = [
    {"learner": "network", "budget": BUDGETS, "baseline": True},
    {"learner": "network", "objective": "average", "baseline": True},
    {"learner": "rollout_network", "budget": BUDGETS, "memory": True},
    {"learner": "fit_network", "budget": BUDGETS, "objective": "discount"},
    {"action": "listed", "budget": ("per_step", "per_time"), "memory": True},
    {"learner": "rollout_network", "budget": BUDGETS, "objective": "average", "baseline": True},
    {
        "learner": ("rollout_network", "replay", "trajectory"),
        "budget": "per_step",
        "baseline": True,
    },
]
