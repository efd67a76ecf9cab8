"""From learning curves to the summary and the figures."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from scripts.comparisons.contest.methods import OURS, SEARCH
from scripts.comparisons.contest.scoring import Record


def median_and_range(values: Any) -> Any:
    """Over the seeds (axis 0), stacked."""
    return np.percentile(values, [50, 0, 100], axis=0)


def best_variants(rows: list[Record]) -> dict[tuple[str, str], Record]:
    """For each task and method, the setting and mode with the best final return, as arrays."""
    variants: dict[tuple[str, ...], dict[int, list[Record]]] = {}
    for row in rows:
        key = tuple(row[name] for name in ("task", "method", "setting", "mode"))
        variants.setdefault(key, {}).setdefault(row["seed"], []).append(row)
    best: dict[tuple[str, str], Record] = {}
    for (task, method, setting, mode), curves in variants.items():
        variant: Record = {
            name: np.array([[point[name] for point in curve] for curve in curves.values()])
            for name in ("steps", "seconds", "return", "breach")
        }
        variant |= {"setting": setting, "mode": mode, "final": np.median(variant["return"][:, -1])}
        if (task, method) not in best or variant["final"] > best[task, method]["final"]:
            best[task, method] = variant
    return best


def summarized(task: str, method: str, variant: Record, uniform: float, optimal: float) -> Record:
    median, low, high = median_and_range(variant["return"][:, -1])
    arrived = variant["return"] >= uniform + 0.95 * (optimal - uniform)
    needed = {
        f"{cost}_to_95": np.median(np.where(arrived, variant[cost], np.inf).min(axis=1))
        for cost in ("steps", "seconds")
    }
    return {
        **{"task": task, "method": method, "setting": variant["setting"], "mode": variant["mode"]},
        **{"return": median, "low": low, "high": high, "uniform": uniform, "optimal": optimal},
        **{"steps": variant["steps"][0, -1], "seconds": np.median(variant["seconds"][:, -1])},
        **{
            **needed,
            "largest_breach": variant["breach"].max().round(12),
            "final_breach": variant["breach"][:, -1].max().round(12),
        },
    }


def plot(
    best: dict[tuple[str, str], Record],
    references: dict[str, tuple[float, float]],
    cost: str,
    path: Path,
) -> None:
    columns = min(4, len(references) + 1)
    rows = len(references) // columns + 1
    figure, grid = plt.subplots(
        rows, columns, figsize=(3.5 * columns, 3 * rows), layout="constrained"
    )
    panels = dict(zip(references, grid.flat, strict=False))
    lines = {}
    for (task, method), variant in best.items():
        x = np.median(variant[cost], axis=0)
        median, low, high = median_and_range(variant["return"])
        colour = f"C{[OURS, *SEARCH].index(method)}"
        (lines[method],) = panels[task].plot(
            x, median, color=colour, linewidth=2.2 if method == OURS else 1.2
        )
        panels[task].fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    for task, (uniform, optimal) in references.items():
        lines["optimal"] = panels[task].axhline(optimal, color="0.3", linestyle="--", linewidth=1)
        lines["uniform"] = panels[task].axhline(uniform, color="0.3", linestyle=":", linewidth=1)
        panels[task].set(title=task.split("/")[-1], xscale="log", ylabel="episode return")
        if optimal > uniform:  # Returns far below the uniform policy's would flatten the rest.
            floor = uniform - 0.2 * (optimal - uniform)
            panels[task].set_ylim(floor, optimal + 0.07 * (optimal - uniform))
        panels[task].set_xlabel("CPU seconds" if cost == "seconds" else cost)
    for spare in grid.flat[len(references) :]:
        spare.axis("off")
    grid.flat[-1].legend(lines.values(), lines, loc="center", frameon=False)
    figure.savefig(path, dpi=130)
