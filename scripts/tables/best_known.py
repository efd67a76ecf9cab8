"""The tables of the scoreboard's studies."""

from dataclasses import replace
from statistics import mean

from scripts.tables.layout import Table
from scripts.tables.studies import Row

_QUEUES = "Dai and Gluzman, 2022; costs from Che et al., 2024"
# Each public problem's title and source, in the order in which the scoreboard shows them.
PUBLIC = {
    "lead-4-penalty-4": ("Lost sales", "Zipkin, 2008"),
    "fixed-cost-2": ("Lost sales with a fixed cost, lead time 2", "Bijvank et al., 2015"),
    "fixed-cost-4": ("Lost sales with a fixed cost, lead time 4", "Bijvank et al., 2015; invman"),
    "platelets": ("Platelets with a random life", "Mirjalili, 2022"),
    "trucks": ("Two items in full trucks", "Vanvuchelen et al., 2020"),
    "forecast": ("Lot sizing with a forecast", "Dehaybe et al., 2024"),
    "reservoir": ("Hydro-thermal reservoir", "SDDP.jl"),
    "structure": ("Maintaining a structure, from the belief", "IMPRL"),
    "structure-readings": ("Maintaining a structure, from the readings", "IMPRL"),
    "criss-cross-0.6": ("Criss-cross network", "Dai and Gluzman, 2022"),
    "reentrant-12": ("Reentrant line, 12 classes", _QUEUES),
    "reentrant-21": ("Reentrant line, 21 classes", _QUEUES),
}
FLEETS = {
    "joint-1": "One item with a fixed cost",
    "joint-2": "Two items that share a delivery",
    "mixed-joint": "Two items, as a choice and amounts",
    "three-items": "Three items in whole units",
    "shops-50": "A depot with 50 shops",
    "shops-500": "A depot with 500 shops",
    "chargers": "Ten chargers",
    "drawdown": "A pension (a utility)",
}
FIGURES = {
    "Usual rule": "{rule:.5g}",
    "Best known": "{best:.5g}",
    "GPMD: median, worst": "{median:.5g}, {worst:.5g}",
    "Gap: median, worst": "{median_gap:.2%}, {worst_gap:.2%}",
    "Steps": "{steps:,.0f}",
    "Seeds": "{seeds:.0f}",
    "CPU seconds": "{seconds:.0f}",
}


def with_mean_gap(rows: list[Row]) -> list[Row]:
    """Return each public problem's longest run, followed by a row of the mean gaps."""
    lines: list[Row] = []
    for task, (title, source) in PUBLIC.items():
        row = max((row for row in rows if row["task"] == task), key=lambda row: row["steps"])
        if "best" not in row:
            row = from_simulators(row)
        lines.append(row | {"task": title, "source": source})
    gaps: Row = {name: mean(line[name] for line in lines) for name in ("median_gap", "worst_gap")}
    return [*lines, {"task": "**Mean over the suite**"} | gaps]


def from_simulators(row: Row) -> Row:
    """Convert a row of the study ``simulators``, which has three seeds and gaps in percent."""
    gaps = {name: row[name] / 100 for name in ("median_gap", "worst_gap")}
    return row | gaps | {"best": row["median"] / (1 + gaps["median_gap"]), "seeds": 3.0}


def further_figures(row: Row) -> str:
    if "ruin" in row:
        return f"Ruin: {row['ruin']:.1%}, {row['largest_ruin']:.1%}"
    gaps = row["gap_at_100_bays"], row["largest_gap_at_100_bays"]
    return "Gap at 100 bays: {:.2%}, {:.2%}".format(*gaps)


HEADLINE = ["lead-4-penalty-4", "fixed-cost-4", "platelets", "structure", "reentrant-21"]

PUBLIC_TABLE = Table(
    "published",
    ["scoreboard"],
    ["task"],
    {"Problem": "{task}", "Source": "{source}"} | FIGURES,
    others={"queues": "scoreboard", "simulators": "simulator_quality"},
    prepared=with_mean_gap,
)

SCOREBOARD = {
    "scoreboard": PUBLIC_TABLE,
    "headline": replace(
        PUBLIC_TABLE,
        columns={
            "Problem": "{task}",
            "Source": "{source}",
            "Gap to the best known cost: median, worst": "{median_gap:.2%}, {worst_gap:.2%}",
            "CPU seconds": "{seconds:.0f}",
        },
        where=lambda row: row["task"] in [PUBLIC[task][0] for task in HEADLINE],
    ),
    "reentrant": Table(
        "queues",
        ["scoreboard"],
        ["task"],
        {
            "Problem": lambda row: PUBLIC[row["task"]][0],
            "Mean jobs": "{jobs:.1f}",
            "Mean jobs under c-mu": "{jobs_of_rule:.1f}",
            "Gap on short runs: median, worst": "{early_gap:.2%}, {largest_early_gap:.2%}",
        },
    ),
    "maskable_ppo": Table(
        "maskable_ppo",
        ["compare_maskable_ppo"],
        ["task", "method"],
        {
            "Problem": lambda row: PUBLIC[row["task"]][0],
            "Method": "{method}",
            "Gap: median, worst": "{median:.2%}, {worst:.2%}",
            "Steps": "{steps:,.0f}",
            "CPU seconds": "{seconds:.0f}",
        },
    ),
    "fleets": Table(
        "fleets",
        ["scoreboard"],
        ["task"],
        {"Problem": "{task}", **FIGURES, "Also: median, worst": further_figures},
        labels=FLEETS,
        others={"pension": "scoreboard"},
    ),
    "blood_bank": Table(
        "published",
        ["scoreboard"],
        ["task"],
        FIGURES | {"Times the bare loop": "{times_bare_loop:.1f}"},
        where=lambda row: row["task"] == "blood-bank",
    ),
}
