"""The manual's tables, by topic."""

from scripts.tables.best_known import SCOREBOARD
from scripts.tables.layout import Table
from scripts.tables.studies import Row

SEPSIS = "icu_sepsis:Sepsis/ICU-Sepsis-v2"
SIMULATORS = {
    "lead-4-penalty-4": "Lost sales",
    "criss-cross-0.6": "Criss-cross",
    "clearance-sale": "Clearance sale",
    "overhaul": "Overhauling three parts",
    "routing": "Routing to three queues",
    "cargo": "Accepting cargo",
}
CONTEST_TASKS = {
    "FrozenLake-v1": "FrozenLake",
    "FrozenLake8x8-v1": "8x8",
    "Taxi-v4": "Taxi",
    "CliffWalking-v1": "Cliff",
    SEPSIS: "ICU-Sepsis",
    "gpmd/RandomMDP-v0": "Random",
    "gpmd/ConstrainedMDP-v0": "Constrained",
}
ERROR_SOURCES = {
    "noise": "Bounded noise, drawn anew at each iteration",
    "bias": "A fixed bias",
    "rollouts": "Rollouts",
    "rollouts, log barrier": "Rollouts, with the log barrier",
    "oracle": "An oracle that spends `eps_opt`",
}


def simulator_gap(row: Row) -> str:
    return f"{abs(row['median_gap']):.2f}%, {abs(row['worst_gap']):.2f}%"


def simulators(study: str) -> Table:
    columns = {"Problem": "{task}", "Steps": "{steps:,.0f}", "CPU seconds": "{seconds:.0f}"}
    gap = {"Gap to the optimum: median, worst": simulator_gap}
    return Table(
        study, ["simulator_quality"], ["task", "steps"], {**columns, **gap}, labels=SIMULATORS
    )


def depot(study: str) -> Table:
    columns = {
        "Method": "{method}",
        "CPU seconds": "{seconds:.0f}",
        "Over the lower bound: median, worst": "{median:,.2f}%, {worst:,.2f}%",
    }
    return Table(study, ["compare_depot"], ["method", "seconds"], columns)


def lander(study: str, methods: list[str]) -> Table:
    return Table(
        study,
        ["lander_budget"],
        ["method"],
        {
            "Method": "{method}",
            "Seeds within the limit": "{kept_sum:.0f} of {count}",
            "Cost: median, worst": "{cost:.1f}, {cost_most:.1f}",
            "Return: median, worst": "{return:.0f}, {return_least:.0f}",
        },
        where=lambda row: row["method"] in methods,
        labels={"free": "GPMD with no budget"},
    )


def regrets(study: str) -> Table:
    return Table(
        study,
        ["trial_quality"],
        ["case"],
        {"Problem, rows": "{case}"},
        across=("figure", "{mean:.3f}, {median:.3f}, {most:.3f}"),
        labels={"fit": "`fit`", "tree": "Its tree of 4 leaves"},
    )


def is_not_in_contest(row: Row) -> bool:
    """Hides replay's runs that the contest repeats. FrozenLake8x8 stays: it has more seeds."""
    tasks = set(CONTEST_TASKS) - {"FrozenLake8x8-v1"}
    return row["task"] not in tasks or row.get("size") != 30_000


def ablations(study: str) -> Table:
    return Table(
        study,
        ["ablations"],
        ["mechanism"],
        {
            "Mechanism": lambda row: row["mechanism"].capitalize(),
            "Problem": "{task}",
            "Steps": "{steps:,.0f}",
            "With": "{with:,.2f} ({best_with:,.2f} to {worst_with:,.2f})",
            "Without": "{without:,.2f} ({best_without:,.2f} to {worst_without:,.2f})",
        },
        labels={
            "machine": "A machine with nine states",
            "lead-3-penalty-9": "Lost sales, lead time 3",
            "lead-4-penalty-4": "Lost sales, lead time 4",
            "fixed-cost-4": "Lost sales with a fixed cost",
            "forecast": "Lot sizing with a forecast",
            "structure": "Maintaining a structure",
            "criss-cross-0.6": "Criss-cross network",
            "reentrant-21": "Reentrant line, 21 classes",
            "joint-2": "Two items that share a delivery",
            "serial-chain": "A supply chain of four stages",
            "seasons": "A year of seasonal demand",
            "drawdown": "A pension",
        },
    )


def seconds_to_target(row: Row) -> str:
    seconds = row["seconds_to_target"]
    return "not reached" if seconds == float("inf") else f"{seconds:.1f}"


def millions_a_second(row: Row) -> str:
    return f"{1e-6 / row['ours']:,.0f}"


def speedup_with_conversion(row: Row) -> str:
    return f"{row['theirs'] / (row['ours'] + row['conversion']):.1f}"


LEARNING = {
    "learning": Table(
        "learning",
        ["learning_quality"],
        ["task", "evaluator", "size"],
        {
            "Task": "{task}",
            "Method": "{evaluator}",
            "Steps": "{steps:,.0f}",
            "Seeds": "{count}",
            "Optimal": "{optimal:.4g}",
            "Median, worst": "{score:.4g}, {score_least:.4g}",
            "Proven gap": "{certificate:.2g}",
        },
        where=is_not_in_contest,
        labels={
            SEPSIS: "ICU-Sepsis",
            "copies": "rollout by copies",
            "restart": "rollout by restart",
        },
    ),
    "simulators": simulators("simulators"),
    "other_simulators": simulators("other_simulators"),
    "baseline": Table(
        "baseline",
        ["baseline_safety"],
        ["steps"],
        {
            "Steps": "{steps:,.0f}",
            "Runs that showed a gain": "{gained:.0f} of {runs:.0f}",
            "Exact cost: median, worst": "{median:.3f}, {worst:.3f}",
            "The rule's": "{rule:.3f}",
        },
    ),
    "depot": depot("depot"),
    "everyday": Table(
        "everyday",
        ["everyday_quality"],
        ["task"],
        {
            "Problem": "{task}",
            "Steps": "{steps:,.0f}",
            "CPU seconds": "{seconds:.0f}",
            "GPMD: median, worst": "{score:#.4g}, {score_least:#.4g}",
            "A simple rule": "{rule:#.4g}",
            "The best known": "{best:#.4g}",
        },
    ),
    "recurrent": Table(
        "recurrent",
        ["compare_recurrent"],
        ["task", "method"],
        {
            "Task": "{task}",
            "Method": "{method}",
            "Return": "{score:.0f}",
            "CPU seconds": "{seconds:.0f}",
        },
    ),
    "evaluators": Table(
        "evaluators",
        ["compare_evaluators"],
        ["task"],
        {"Environment": "{task}", "µs a step": "{step_microseconds:.0f}", "A rule": "{rule:.2f}"},
        across=(
            "evaluator",
            "{score:.2f} ± {standard_error:.2f} ({steps:,.0f} steps, {cpu_seconds:.0f} s)",
        ),
        labels={"rollout": "`rollout`", "network": "`network`"},
    ),
    "large_spaces": Table(
        "large_spaces",
        ["large_spaces"],
        ["task"],
        {
            "Task": "{task}",
            "Steps": "{steps:,.0f}",
            "CPU seconds": "{seconds:.0f}",
            "Score: median, worst": "{median:.3g}, {worst:.3g}",
        },
        labels={
            "lost-sales/4": "Lost sales at lead time 4, as a cost",
            "lost-sales/10": "The same, at lead time 10",
            "machines": "Twelve machines, from 0 for the uniform policy to 1 for the best",
        },
    ),
}

LOGS = {
    "logs": Table(
        "logs",
        ["log_quality"],
        ["task", "episodes"],
        {
            "Task": "{task}",
            "Episodes": "{episodes:,.0f}",
            "Exact gain": "{exact:.3g}",
            "Width of the interval": "{width:.3g}",
            "It covers the gain": "{covered:.0%}",
            "It is above zero": "{above_zero:.0%}",
        },
    ),
    "large_log": Table(
        "logs",
        ["footprint"],
        ["rows"],
        {
            "Rows of a shuffled CSV file": "{rows:,.0f}",
            "Seconds of `fit`": "{seconds:.0f}",
            "Peak memory": "{GB:.2f} GB",
        },
    ),
    "trials": regrets("trials"),
    "trial_peers": regrets("trial_peers"),
    "trial_coverage": Table(
        "trial_coverage",
        ["trial_quality"],
        ["case"],
        {"The log has": "{case}"},
        across=("figure", "{mean:.0%}"),
    ),
    "hillstrom": Table(
        "wide_logs",
        ["hillstrom"],
        [],
        {
            "Held-out customers mailed": "{mailed_least:.1%} to {mailed_most:.1%}",
            "Rate of visits (95% interval)": "{value:.3f} ({low:.3f} to {high:.3f})",
            "With the men's e-mail for a random 30%": "{at_random:.3f}",
        },
    ),
    "warfarin": Table(
        "warfarin",
        ["tree_quality"],
        ["task"],
        {
            "`fit`: median, worst": "{teacher:.1f}%, {teacher_least:.1f}%",
            "A tree of 8 leaves": "{tree:.1f}%, {tree_least:.1f}%",
            "With `scorecard=15`": "{with_scorecard:.1f}%, {with_scorecard_least:.1f}%",
        },
    ),
    "wide_logs": Table(
        "wide_logs",
        ["intervals"],
        ["decisions", "episodes", "effect"],
        {
            "Decisions": "{decisions:.0f}",
            "Episodes": "{episodes:,.0f}",
            "Effect": "{effect:.0f}",
            "True gain of `fit`": "{fit_gain:.2f}",
            "Width": "{fit_width:.2f}",
            "It covers the gain: `fit`, rule": "{fit_covers_mean:.0%}, {rule_covers_mean:.0%}",
            "It is above zero": "{fit_claims_mean:.0%}",
            '"Cannot answer"': "{fit_declines_mean:.0%}",
        },
    ),
}

RULES = {
    "budgets": Table(
        "budgets",
        ["budget_quality"],
        ["method", "names"],
        {
            "Method": "`{method}`",
            "Budgets": "{names}",
            "Exact costs within the limits": "{kept}",
            "Median share of the constrained optimum": "{share:.1%}",
        },
        where=lambda row: "kept" in row,
        labels={"['hole']": "Holes", "['hole', 'up']": "Holes, and moves up"},
    ),
    "rules": Table(
        "rules",
        ["rule_quality"],
        ["part"],
        {
            "Problem": "{part}",
            "Runs that keep the rule": "{kept_sum:.0f} of {runs_sum:.0f}",
            "Share of the best under it: median, worst": "{median:.1%}, {worst_least:.1%}",
        },
        labels={
            "avoid": "`Avoid` on FrozenLake8x8's holes, which no step of training may enter",
            "lakes": "Ten random 7×7 lakes, with 60% of the free policy's chance of a hole",
            "service": "Lost sales at lead time 4, with at most 0.25 units lost a step",
        },
    ),
    "lander": lander("lander_gpmd", ["GPMD"]),
    "lander_others": lander("lander", ["PPO", "free"]),
    "budget_safety": Table(
        "budget_safety",
        ["under_a_limit"],
        ["limit", "steps"],
        {
            "Limit": "{limit}",
            "Steps": "{steps:,.0f}",
            "Refused as over": "{refused_sum:.0f} of {count}",
            "Accepted, but 10% over": "{far_over_sum:.0f}",
            "Called kept": "{kept_sum:.0f}",
            "Called kept, but over": "{falsely_kept_sum:.0f}",
        },
    ),
    "rule_safety": Table(
        "budget_safety",
        ["from_a_rule"],
        ["task"],
        {
            "Problem": "{task}",
            "The rule stays": "{stays_sum:.0f} of {count}",
            "Value as a share of the rule's: median, worst": "{share:.1%}, {share_least:.1%}",
        },
    ),
    "coverage": Table(
        "coverage",
        ["interval_coverage"],
        ["case"],
        {"From": "{case}"},
        across=("figure", "{share:.0%}"),
    ),
    "coverage_pitfalls": Table(
        "coverage_pitfalls",
        ["interval_coverage"],
        ["case"],
        {"Case": "{case}", "Repeats": "{runs_least:.0f}"},
        across=("figure", "{share:.0%}"),
    ),
    "likely_gap": Table(
        "budgets",
        ["budget_quality"],
        ["task", "steps"],
        {
            "Task": "{task}",
            "Steps": "{steps:,.0f}",
            "It covers the exact gap": "{covered}",
            "Likely gap": "{likely:.1%}",
            "Exact gap": "{exact:.1%}",
        },
        where=lambda row: "covered" in row,
    ),
    "solver": Table(
        "solver",
        ["solver_check"],
        ["verdict"],
        {"What `solve` stated": "{verdict}"},
        across=("objective", "{count}"),
        labels={"true, but the program failed": "true value and costs; the linear program failed"},
    ),
    "tuning": Table(
        "tuning",
        ["tune_quality"],
        ["part"],
        {
            "Rule": "{part}",
            "Steps": "{steps:,.0f}",
            "Seeds": "{count}",
            "Exact cost: median, worst": "{cost:.3f}, {cost_most:.3f}",
            "Time, over that in your functions": "{time_ratio:.1f}",
            "The limit holds": "{holds_sum:.0f} of {count}",
            "Units short: median, most": "{short:.3f}, {short_most:.3f}",
        },
        where=lambda row: row["part"] != "tree",
        labels={
            "can_order": "Can-order",
            "levels": "Weekday levels",
            "limited": "Weekday levels, at most 0.06 short",
        },
    ),
    "tree_beside_rule": Table(
        "tuning",
        ["tune_quality"],
        ["part"],
        {
            "Exact cost: tuned rule": "{rule:.3f}",
            "Network": "{teacher:.3f}",
            "Tree": "{tree:.3f}",
            "Leaves": "{leaves:.0f}",
            "The tree's reported gain over the rule": "{low:.3f} to {high:.3f}",
            "Weekend states in which its SQL orders": "{weekend_orders:.0f}",
        },
        where=lambda row: row["part"] == "tree",
    ),
    "ablations": ablations("ablations"),
    "amount_ablations": ablations("amount_ablations"),
    "trees": Table(
        "trees",
        ["tree_quality"],
        ["task"],
        {
            "Task": "{task}",
            "Leaves, at most": "{leaves_most:.0f}",
            "Teacher: median, worst": "{teacher:.4g}, {teacher_least:.4g}",
            "Tree: median, worst": "{tree:.4g}, {tree_least:.4g}",
        },
    ),
}

CONTESTS = {
    "contest": Table(
        "contest",
        ["summary"],
        ["method"],
        {"Method": "{method}"},
        across=("task", "{return:.3g}, {low:.3g}"),
        labels=CONTEST_TASKS,
    ),
    "contest_defaults": Table(
        "contest",
        ["defaults"],
        ["method"],
        {"Method": "{method}"},
        across=("task", "{return:.3g}, {low:.3g}"),
        where=lambda row: row["method"] != "GPMD",
        labels=CONTEST_TASKS,
    ),
    "contest_caps": Table(
        "contest",
        ["summary"],
        ["method"],
        {
            "Method": "{method}",
            "In training": "{largest_breach:.2f}",
            "At the end": "{final_breach:.2f}",
        },
        where=lambda row: row["task"] == "gpmd/ConstrainedMDP-v0",
    ),
    "deep_returns": Table(
        "deep",
        ["summary"],
        ["task"],
        {
            "Task": "{task}",
            "GPMD's last policy: median, worst": "{return:.0f}, {worst:.0f}",
            "Seeds at the target": "{at_target:.0f}",
        },
        where=lambda row: row["method"] == "GPMD",
    ),
    "deep_seconds": Table(
        "deep",
        ["summary"],
        ["task"],
        {"Task": "{task}"},
        across=("method", seconds_to_target),
        where=lambda row: "speed limit" not in row["task"],
    ),
    "deep_breaches": Table(
        "deep",
        ["summary"],
        ["method"],
        {"Method": "{method}", "Breaches in training": "{breaches:,.0f}"},
        where=lambda row: "speed limit" in row["task"],
    ),
}

SPEED = {
    "sampling": Table(
        "speed",
        ["sampling"],
        ["job"],
        {"Job": "{job}", "Million transitions a second": millions_a_second},
        across=("peer", "{speedup:,.0f}"),
        labels={"step loop, FrozenLake8x8": "Gymnasium's `step`, on FrozenLake8x8"},
    ),
    "solving": Table(
        "speed",
        ["solving", "hard"],
        ["job", "peer"],
        {
            "Job": "{job}",
            "Seconds": "{ours:.2g}",
            "The best peer, with its setting": "{peer}",
            "Times as fast": "{speedup:,.1f}",
        },
        where=lambda row: row["peer"] != "our plain solve",
    ),
    "public_models": Table(
        "speed",
        ["public"],
        ["job"],
        {
            "Model and property": "`{job}`",
            "Seconds": "{ours:.2g}",
            "Times as fast as Storm": "{speedup:.1f}",
            "With the conversion": speedup_with_conversion,
        },
    ),
    "scaling": Table(
        "speed",
        ["scaling"],
        ["states"],
        {
            "States": "{states:,.0f}",
            "Seconds of `solve`": "{seconds:.2g}",
            "Peak memory, times the model": "{times_the_model:.1f}",
            "Longest wait for Ctrl-C": "{longest_wait:.2f} s",
        },
        where=lambda row: row["job"] == "solve",
    ),
    "first_run": Table(
        "speed",
        ["first_run"],
        ["job"],
        {"Job": "{job}", "Seconds": "{ours:.1f}", "Seconds of its next run": "{theirs:.1f}"},
    ),
}

PAPER = {
    "floor_slopes": Table(
        "error_floor",
        ["slopes"],
        ["source"],
        {
            "Source of error": "{source}",
            "Range": "{least_error:.1g} to {most_error:.1g}",
            "Log-log slope of the floor (95% interval)": "{slope:.2f} ({low:.2f} to {high:.2f})",
            "The bound over the floor, at least": "{under_bound:,.0f}",
        },
        labels=ERROR_SOURCES,
    ),
    "floor_costs": Table(
        "error_floor",
        ["costs"],
        ["source"],
        {"Steps until ‖Q* − Q‖∞ is within": "{source}"},
        across=("gap", "{steps:.1e}"),
        where=lambda row: row["steps"] > 0,
        labels=ERROR_SOURCES,
    ),
    "network_floor": Table(
        "network_floor",
        ["network_floor"],
        ["steps"],
        {
            "Steps": "{steps:,.0f}",
            "Measured `eps_eval`": "{eps_eval:.2f} ({eps_eval_least:.2f} to {eps_eval_most:.2f})",
            "True error": "{true_error:.2f} ({true_error_least:.2f} to {true_error_most:.2f})",
        },
    ),
    "paper": Table(
        "paper",
        ["summary"],
        ["task", "algorithm"],
        {"Iterations until the mean error is below 1e-4, at η =": "{task}, {algorithm}"},
        across=("eta", "{iterations_to_1e-4:.0f}"),
        labels={"tsallis": "Tsallis", "barrier": "Log barrier", "gpmd": "GPMD", "pmd": "PMD"},
    ),
    "sepsis": Table(
        "sepsis",
        ["icu_sepsis"],
        ["policy", "tau"],
        {
            "Policy": "{policy}",
            "τ": "{tau:g}",
            "Survival": "{survival:.4f}",
            "Decisions that differ": "{distance:.0%}",
            "Decisions with a highest dose": "{highest_doses:.0%}",
        },
        where=lambda row: "tau" not in row or f"{row['tau']:g}" in ("0.01", "0.0001"),
        labels={"clinicians": "The clinicians'", "optimal": "With no rules"},
    ),
}

TABLES = SCOREBOARD | LEARNING | LOGS | RULES | CONTESTS | SPEED | PAPER
