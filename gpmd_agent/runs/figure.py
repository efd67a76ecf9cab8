"""The figure of an evaluation: the returns, the gain, the budgets, and the recorded steps."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.runs.recording import INDEX_COLUMNS
from gpmd_agent.runs.wording import NamedLimit, aligned
from gpmd_envs.numerics.arrays import Array, Floats

_COLOURS = {"policy": "#1f6fb4", "baseline": "#e08214"}
_GAIN_COLOUR = "#4d8f5b"
# The width and the height of a panel, and the height of a line of the heading, in inches.
_WIDTH, _HEIGHT, _LINE = 3.4, 2.3, 0.18
# The most panels in a row of the figure.
_ACROSS = 4
# The maximum number of panels that plot quantities recorded at each step, such as the entries of
# the observation. To stay within this number, the entries of a large array share a panel.
_MOST_PANELS = 16
# The most points on a time axis. In longer runs, consecutive steps are pooled into one point.
_MOST_TIMES = 120
# The quantiles of the outer band, of the inner band, and the median between them.
_QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95
# A step is drawn only if at least this share of the runs reach it, since a few runs look erratic.
_STILL_GOING = 0.2
_BINS = 30


class Estimate(NamedTuple):
    value: float
    interval: Interval


def drawn(
    lines: Sequence[tuple[str, str]],
    quantity: str,
    value: Estimate,
    gain: Estimate | None,
    returns: Mapping[str, Floats],
    costs: Mapping[str, Sequence[Estimate]],
    limits: Sequence[NamedLimit],
    steps: Mapping[str, Array],
    names: Mapping[str, str],
) -> Figure:
    """Draw an evaluation. The keys of ``returns`` and ``costs`` are "policy" and "baseline".

    Args:
        lines: The printed lines of the evaluation, which head the figure.
        quantity: What the value is, such as "reward a step".
        value: The policy's value.
        gain: The gain over the baseline, or None.
        returns: Each run's return. It is empty for a model or a log.
        costs: The cost under each budget.
        limits: Each budget's name and limit.
        steps: The recorded steps, by column.
        names: The user's titles for the panels of the steps, by their default titles.
    """
    groups = _grouped(steps)
    shown = dict(list(groups.items())[-_MOST_PANELS:])
    for name in names:
        if name not in groups and name not in steps:
            raise ValueError(f"names has {name!r}, but the recorded panels are {list(shown)}")
    if len(shown) < len(groups):
        lines = [*lines, ("not drawn", f"{len(groups) - len(shown)} more recorded columns")]
    summaries = 1 + (gain is not None) + len(limits)
    # The figure's rows are filled evenly. For example, five panels form rows of three and two.
    most = max(summaries, len(shown), 2)
    across = math.ceil(most / math.ceil(most / _ACROSS))
    upper, lower = math.ceil(summaries / across), math.ceil(len(shown) / across)
    letters, indent = int(across * _WIDTH * 12), " " * (2 + max(len(name) for name, _ in lines))
    heading = [fill(x, letters, subsequent_indent=indent) for x in aligned(lines).splitlines()]
    text = "\n".join(heading)
    height = _HEIGHT * (upper + lower) + _LINE * (text.count("\n") + 4)
    figure = Figure(figsize=(_WIDTH * across, height), dpi=110, layout="constrained")
    figure.suptitle(text, x=0.01, ha="left", size=9, family="monospace", parse_math=False)

    # The panels for the value, the gain and the budgets share the full width, however few they are.
    grid = figure.add_gridspec(upper + lower, across)
    top = grid[:upper, :].subgridspec(upper, min(summaries, across))
    panels = (figure.add_subplot(top[i]) for i in range(summaries))
    _draw_value(next(panels), quantity, value, gain, returns)
    if gain is not None:
        _draw_gain(next(panels), quantity, gain, returns)
    for i, limit in enumerate(limits):
        _draw_budget(next(panels), limit, {name: each[i] for name, each in costs.items()})
    for i, (name, columns) in enumerate(shown.items()):
        axes = figure.add_subplot(grid[upper * across + i])
        _draw_over_time(axes, names.get(name, name), columns, steps)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    if returns:
        _add_legend(figure, list(returns), bool(shown))
    return figure


def _draw_value(
    axes: Axes, quantity: str, value: Estimate, gain: Estimate | None, returns: Mapping[str, Floats]
) -> None:
    if not returns:
        points = {"policy": value}
        if gain is not None:
            other = value.value - gain.value
            points["baseline"] = Estimate(other, (other, other))
        _draw_points(axes, points)
        _label(axes, "Value", quantity)
        return
    edges = _edges(np.concatenate(list(returns.values())))
    for name, each in returns.items():
        _draw_histogram(axes, each, edges, _COLOURS[name])
    _label(axes, "Return of each run", quantity, "runs")


def _draw_gain(axes: Axes, quantity: str, gain: Estimate, returns: Mapping[str, Floats]) -> None:
    if "baseline" in returns:
        gains = returns["policy"] - returns["baseline"]
        _draw_histogram(axes, gains, _edges(gains), _GAIN_COLOUR)
        title = f"Gain: ahead in {np.sum(gains > 0):,} of {len(gains):,} runs"
        _label(axes, title, f"gain in {quantity}", "runs")
    else:
        _draw_points(axes, {"gain": gain})
        _label(axes, "Gain", f"gain in {quantity}")
    axes.axvline(0, color="black", linewidth=0.8)


def _draw_budget(axes: Axes, limit: NamedLimit, costs: Mapping[str, Estimate]) -> None:
    _draw_points(axes, costs)
    axes.axvline(limit.limit, color="#c0392b", linestyle="--")
    _label(axes, f"Budget, against its limit of {limit.limit:g}", limit.name)


def _draw_points(axes: Axes, points: Mapping[str, Estimate]) -> None:
    """Draw each estimate with its interval. An end that is infinite gets an arrowhead."""
    for row, (name, (value, interval)) in enumerate(points.items()):
        colour = _COLOURS.get(name, _GAIN_COLOUR)
        ends = np.where(np.isfinite(interval), interval, value)
        axes.plot(ends, [row, row], color=colour, linewidth=2)
        axes.plot(value, row, "o", color=colour)
        for end, edge, arrow in zip(interval, (0.02, 0.98), "<>", strict=True):
            if math.isinf(end):
                axes.plot(edge, row, arrow, color=colour, transform=axes.get_yaxis_transform())
    axes.set_yticks(range(len(points)), list(points))
    axes.set_ylim(len(points) - 0.4, -0.6)
    axes.margins(x=0.15)


def _draw_histogram(axes: Axes, values: Floats, edges: Floats, colour: str) -> None:
    values = values[np.isfinite(values)]
    counts, _ = np.histogram(values, edges)
    axes.stairs(counts, edges, fill=True, color=colour, alpha=0.45)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if len(values):
        axes.axvline(values.mean(), color=colour, linestyle=":")


def _edges(values: Floats) -> Floats:
    """The edges of a histogram's bins. Integer values get bins of an integer width."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    if (values % 1 == 0).all() and max(-low, high) < 1e12:
        width = max(math.ceil((high - low) / _BINS), 1)
        return np.arange(low - 0.5, high + width, width)
    margin = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high)
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _draw_over_time(
    axes: Axes, title: str, columns: Sequence[str], steps: Mapping[str, Array]
) -> None:
    """Draw the quantiles of some pooled ``columns`` over the runs, at each step."""
    stride = math.ceil((steps["step"].max() + 1) / _MOST_TIMES)
    table = np.column_stack([steps[name] for name in columns]).astype(float)
    for name, colour in reversed(_COLOURS.items()):
        own = steps["policy"] == name
        stretches = np.repeat(steps["step"][own] // stride, len(columns))
        values = table[own].ravel()
        known = np.isfinite(values)
        if not known.any():
            continue
        order = np.argsort(stretches[known], kind="stable")
        times, firsts = np.unique(stretches[known][order], return_index=True)
        parts = np.split(values[known][order], firsts[1:])
        sizes = np.array(list(map(len, parts)))
        shown = np.flatnonzero(sizes >= _STILL_GOING * sizes.max())
        times, parts = times[shown], [parts[i] for i in shown]
        quantiles = np.array([np.quantile(part, _QUANTILES) for part in parts])
        means = np.array([part.mean() for part in parts])
        x = times * stride + (stride - 1) / 2
        if len(x) == 1:  # A line needs two points.
            x, quantiles, means = x + np.array([-0.4, 0.4]), quantiles[[0, 0]], means[[0, 0]]
        for band in 0, 1:
            ends = quantiles[:, band], quantiles[:, -1 - band]
            axes.fill_between(x, *ends, color=colour, alpha=0.16, linewidth=0)
        axes.plot(x, quantiles[:, [0, -1]], color=colour, linewidth=0.5, alpha=0.6)
        axes.plot(x, quantiles[:, 2], color=colour, linewidth=1.3)
        axes.plot(x, means, color=colour, linewidth=1, linestyle=":")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    title += f", {len(columns):,} entries pooled" * (len(columns) > 1)
    _label(axes, title, "step" + f", pooled {stride} at a time" * (stride > 1))


def _grouped(steps: Mapping[str, Array]) -> dict[str, list[str]]:
    """Return the columns of each panel, by the panel's title.

    While there are too many panels, the columns that differ only in an array index are pooled,
    starting with the longest array. For example, if the observation has a row of features for each
    of many shops, each feature gets one panel that covers all the shops.
    """
    numeric = (name for name, column in steps.items() if column.dtype.kind in "biuf")
    groups = {name: [name] for name in numeric if name not in INDEX_COLUMNS}
    while len(groups) > _MOST_PANELS:
        pooled = {name: re.sub(r"\[\d+\]", "[:]", name, count=1) for name in groups}
        members = defaultdict[str, list[str]](list)
        for name, title in pooled.items():
            members[title].append(name)
        largest = max(map(len, members.values()))
        if largest == 1:
            break
        merged = defaultdict[str, list[str]](list)
        for name, title in pooled.items():
            merged[title if len(members[title]) == largest else name] += groups[name]
        groups = merged
    return groups


def _label(axes: Axes, title: str, x: str, y: str = "") -> None:
    axes.set_title(title, size=9, loc="left", weight="bold", parse_math=False)
    axes.set_xlabel(x, size=8, parse_math=False)
    axes.set_ylabel(y, size=8)


def _add_legend(figure: Figure, names: Sequence[str], has_bands: bool) -> None:
    handles: list[Patch | Line2D] = [Patch(color=_COLOURS[name], label=name) for name in names]
    handles.append(Line2D([], [], color="gray", linestyle=":", label="mean"))
    if has_bands:
        handles.append(Line2D([], [], color="gray", label="median"))
        handles.append(Patch(color="gray", alpha=0.4, linewidth=0, label="25% to 75%"))
        handles.append(Patch(color="gray", alpha=0.2, linewidth=0, label="5% to 95%"))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=9
    )
