"""The figure of a run, with its learning curve and its policy."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from gpmd_agent.runs.evaluation import Evaluation
from gpmd_envs.files.writing import label_text, replacing
from gpmd_envs.numerics.arrays import Array, Floats

# The maximum number of states that the policy's panel shows.
_MOST_STATES = 1000
# The maximum number of tick labels on an axis.
_MOST_LABELS = 25
_TILES = {b"F": "#e8f1f8", b"S": "#fbe7b2", b"H": "#44505c", b"G": "#8fd19e"}


def draw(
    path: Path,
    title: str,
    core: gym.Env,
    policy: Floats | None,
    labels: tuple[Sequence[Hashable], Sequence[Hashable]],
    history: Sequence[Mapping[str, Any]] = (),
    levels: Mapping[str, float] | None = None,
    limits: Sequence[float] = (),
    evaluation: Evaluation | None = None,
) -> None:
    """Write a run's figure, with a panel for each kind of result that is given.

    Args:
        path: The PNG file to write.
        title: The figure's title.
        core: The unwrapped environment. The policy of a grid world is drawn as arrows on its map.
        policy: The (S, A) probabilities, or (T, S, A) for a finite horizon, or None for a network.
        labels: The labels of the states, and the labels of the actions.
        history: The training statistics of each iteration, for the learning curve.
        levels: Episode returns to draw as horizontal reference lines, by name.
        limits: The limit of each budget.
        evaluation: The agent's evaluation on fresh runs after training. The gain over the baseline
            is drawn, if the evaluation has one.
    """
    compared = evaluation is not None and evaluation.gain is not None
    before = bool(history) + bool(history and limits)
    count = max(before + compared + (policy is not None), 1)
    figure = Figure(figsize=(2 + 4 * count, 4.2), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = figure.subplots(1, count, squeeze=False)[0]
    if history and limits:
        _budgets(panels[1], history, limits)
    if history:
        _curve(panels[0], history, levels or {})
    if evaluation and compared:
        _gain(panels[before], evaluation)
    grid = _grid(core)
    if policy is not None and policy.ndim == 3:
        _by_time_left(panels[-1], policy, *labels)
    elif policy is not None and grid is not None and policy.shape == (grid[0].size, 4):
        _arrows(panels[-1], policy, *grid)
    elif policy is not None:
        _table(panels[-1], policy, *labels)
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=130)


def _curve(panel: Axes, history: Sequence[Mapping[str, Any]], levels: Mapping[str, float]) -> None:
    clock = "timesteps" if history[-1]["timesteps"] else "iteration"
    names = {
        "exact_return": "episode return (exact)",
        "episode_return": "episode return (while exploring)",
        "reward": "reward a step (while exploring)",
        "value": "estimated value",
    }
    column = next(name for name in names if any(r.get(name) is not None for r in history))
    points = [(r[clock], r[column]) for r in history if r.get(column) is not None]
    panel.plot(
        *zip(*points, strict=True),
        color="#1f5fa8",
        linewidth=2,
        marker="." * (len(points) < 30),
        label="GPMD",
    )
    for (name, level), style in zip(levels.items(), (":", "--"), strict=False):
        if column.endswith("return"):
            panel.axhline(level, color="0.35", linestyle=style, linewidth=1, label=name)
    panel.set(
        xlabel=clock, ylabel=names[column], xscale="log" if clock == "timesteps" else "linear"
    )
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False, loc="center right")


def _gain(panel: Axes, evaluation: Evaluation) -> None:
    assert evaluation.gain is not None and evaluation.gain_interval is not None
    baseline = evaluation.value - evaluation.gain
    panel.axhline(0, color="0.35", linestyle="--", linewidth=1, label=f"baseline: {baseline:.4g}")
    panel.plot([0], [evaluation.gain], "o", color="#1f5fa8", label=f"GPMD: {evaluation.value:.4g}")
    if np.isfinite(evaluation.gain_interval).all():
        panel.vlines(0, *evaluation.gain_interval, color="#1f5fa8")
    panel.set(xticks=[], ylabel="gain over the baseline, with its 95% interval")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)


def _budgets(panel: Axes, history: Sequence[Mapping[str, Any]], limits: Sequence[float]) -> None:
    steps = [record["timesteps"] for record in history]
    multiplier_axes = panel.twinx()
    for number, limit in enumerate(limits, 1):
        for axes, name, style in ((panel, "cost", "-"), (multiplier_axes, "price", ":")):
            values = np.array([record[f"{name}_{number}"] for record in history], float)
            axes.plot(steps, values, style, color=f"C{number}")
        panel.axhline(limit, color=f"C{number}", linestyle="--", linewidth=1)
    panel.set(xlabel="timesteps", ylabel="estimated cost (dashed: its limit)")
    panel.set_ylim(top=3 * max(limits) if max(limits) > 0 else None)
    multiplier_axes.set_ylabel("multiplier (dotted)")


def _grid(core: gym.Env) -> tuple[Array, list[tuple[int, int]]] | None:
    """Return the tiles of a toy-text grid world, and each action's move as (right, down).

    For any other environment, the result is None.
    """
    if hasattr(core, "desc") and hasattr(core, "nrow"):
        return core.desc, [(-1, 0), (0, 1), (1, 0), (0, -1)]
    if hasattr(core, "_cliff"):
        tiles = np.where(core._cliff, b"H", b"F")
        tiles[-1, 0] = b"S"
        tiles[-1, -1] = b"G"
        return tiles, [(0, -1), (1, 0), (0, 1), (-1, 0)]
    return None


def _arrows(panel: Axes, policy: Floats, tiles: Array, moves: list[tuple[int, int]]) -> None:
    colours = [
        [list(bytes.fromhex(_TILES.get(tile, "#ffffff")[1:])) for tile in row] for row in tiles
    ]
    panel.imshow(np.array(colours, np.uint8))
    open_ground = np.isin(tiles, [b"F", b"S"]).reshape(-1, 1)
    states, actions = np.nonzero(open_ground & (policy > 0.03))
    rows, columns = np.divmod(states, tiles.shape[1])
    arrows = np.array(moves)[actions] * (0.15 + 0.3 * policy[states, actions, None])
    panel.quiver(
        columns,
        rows,
        *arrows.T,
        angles="xy",
        scale_units="xy",
        scale=1,
        units="xy",
        width=0.045,
        color="#1f5fa8",
    )
    panel.set_xticks(np.arange(tiles.shape[1]) + 0.5, [])
    panel.set_yticks(np.arange(tiles.shape[0]) + 0.5, [])
    panel.grid(color="white")
    panel.tick_params(length=0)
    panel.set_xlabel("policy (longer arrows are likelier)")


def _by_time_left(
    panel: Axes, policy: Floats, states: Sequence[Hashable], actions: Sequence[Hashable]
) -> None:
    """Draw the likeliest action in each state, against the number of decisions that are left."""
    shown = policy[:, :_MOST_STATES]
    used, choice = np.unique(shown.argmax(axis=2), return_inverse=True)
    choice = np.ma.masked_where(~shown.any(axis=2), choice.reshape(shown.shape[:2]))
    colours = (
        ListedColormap(colormaps["tab10"](range(len(used))))
        if len(used) <= 10
        else colormaps["viridis"]
    )
    extent = len(policy) + 0.5, 0.5, -0.5, shown.shape[1] - 0.5
    image = panel.imshow(
        choice.T,
        colours,
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=extent,
        vmin=-0.5,
        vmax=len(used) - 0.5,
    )
    ticks = range(0, len(used), 1 + len(used) // _MOST_LABELS)
    bar = panel.figure.colorbar(image, ax=panel, label="likeliest action")
    bar.set_ticks(
        ticks, labels=[label_text(actions[used[i]])[:20] for i in ticks], parse_math=False
    )
    panel.set(xlabel="decisions left", ylabel="state")
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if len(states) <= _MOST_LABELS:
        panel.set_yticks(range(len(states)), [label_text(x)[:20] for x in states], parse_math=False)


def _table(
    panel: Axes, policy: Floats, states: Sequence[Hashable], actions: Sequence[Hashable]
) -> None:
    image = panel.imshow(
        policy[:_MOST_STATES].T,
        aspect="auto",
        cmap="Blues",
        vmin=0,
        vmax=1,
        interpolation="nearest",
        origin="lower",
    )
    panel.figure.colorbar(image, ax=panel, label="probability")
    cut = f" (the first {_MOST_STATES:,})" if len(policy) > _MOST_STATES else ""
    panel.set(xlabel=f"state{cut}", ylabel="action")
    for axis, labels, angle in ((panel.xaxis, states, 45), (panel.yaxis, actions, 0)):
        if len(labels) <= _MOST_LABELS:
            names = [label_text(label)[:20] for label in labels]
            turned: dict[str, Any] = (
                {"rotation": angle, "ha": "right"} if max(map(len, names)) > 3 else {}
            )
            axis.set_ticks(range(len(labels)), names, parse_math=False, **turned)
