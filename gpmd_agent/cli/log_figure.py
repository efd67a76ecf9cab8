"""The figure of a fit, which shows where its policy departs from the logged behaviour."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpmd_agent.cli.figure import save
from gpmd_agent.logs.choosing import THIN
from gpmd_agent.logs.departures import Departures, departures
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.problems.columns import Entry
from gpmd_agent.readers.bins import bin_names, edges_for
from gpmd_agent.readers.values import Cells, numbers_and_words
from gpmd_envs.files.cells import text_of
from gpmd_envs.files.writing import label_text
from gpmd_envs.numerics.arrays import Bools, Floats

# The maximum number of labels on an axis or in a legend.
_MOST_LABELS = 25
# The maximum number of a log's columns whose importance is shown.
_MOST_COLUMNS = 10
# The maximum number of a column's categories that get a bar of their own.
_MOST_GROUPS = 8
# The number of bins into which a numeric column is grouped.
_BINS = 5
_BLUE = "#1f5fa8"


def draw_fit(path: Path, title: str, result: Fit) -> None:
    figure = _by_column(result) if isinstance(result, NetworkFit) else _by_state(result)
    figure.suptitle(title, parse_math=False)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    save(figure, path)


def _by_state(result: Fit) -> Figure:
    """Plot the states where the policy departs most from the logged behaviour.

    A second panel shows the number of logged steps in each of those states.
    """
    moved = np.abs(result.policy - result.behaviour).sum(axis=1) / 2
    logged = np.flatnonzero(result.visits > 0)
    shown = logged[np.argsort(-(moved * result.visits)[logged], kind="stable")][:_MOST_LABELS]
    figure = Figure(figsize=(11, max(3.2, 1.4 + 0.26 * len(shown))), layout="constrained")
    change, data = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    shift = result.policy - result.behaviour
    names = [
        [label_text(result.actions[a])[:14] for a in (x.argmin(), x.argmax())] for x in shift[shown]
    ]
    bars = change.barh(range(len(shown)), moved[shown], color=_BLUE)
    texts = [
        " → ".join(pair) * bool(moved[s] > 0.005) for pair, s in zip(names, shown, strict=True)
    ]
    change.bar_label(bars, texts, padding=3, fontsize=8, parse_math=False)
    labels = [label_text(result.states[s]).replace("'", "")[:40] for s in shown]
    change.set_yticks(range(len(shown)), labels, parse_math=False)
    change.set(xlim=(0, 1.3), xticks=np.linspace(0, 1, 5), xlabel="share of decisions that change")
    change.set_ylabel(f"state ({len(shown)} of {len(logged):,})")
    change.invert_yaxis()
    visits = result.visits[shown]
    data.barh(range(len(shown)), visits, color=np.where(visits < THIN, "#d9822b", "0.6"), log=True)
    data.set(xlabel=f"logged steps (orange: fewer than {THIN})", xlim=(0.7, None))
    return figure


def _by_column(result: NetworkFit) -> Figure:
    """Plot which columns drive the policy's departures from the log.

    Further panels show how the actions vary with each of the three most important columns.
    """
    found = departures(result)
    names = list(found.importance)[:_MOST_COLUMNS]
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    drivers, *panels = figure.subplots(2, 2).flat
    drivers.barh(range(len(names)), [found.importance[x] for x in names], color=_BLUE)
    drivers.set_yticks(range(len(names)), [str(x)[:32] for x in names], parse_math=False)
    changed = np.abs(found.policy - found.behaviour).sum(axis=1).mean() / 2
    drivers.set_title(
        f"The policy changes {changed:.0%} of the logged decisions.\n"
        "These columns determine which decisions change:",
        loc="left",
    )
    drivers.set_xlabel("permutation importance of the column (0 means no influence)")
    drivers.invert_yaxis()
    count = len(result.actions)
    colours = (
        colormaps["tab10"](range(count))
        if count <= 10
        else colormaps["viridis"](np.linspace(0, 1, count))
    )
    for panel, name in zip(panels, names, strict=False):
        bars = _along(panel, found, name, colours)
    for panel in panels[len(names) :]:
        panel.set_visible(False)
    shown = range(0, count, 1 + count // _MOST_LABELS)
    labels = [label_text(result.actions[a])[:24].replace("$", r"\$") for a in shown]
    figure.legend(
        [bars[a] for a in shown], labels, loc="outside right upper", frameon=False, title="action"
    )
    return figure


def _along(panel: Axes, found: Departures, name: Hashable, colours: Floats) -> list[Any]:
    """Draw the logged action shares beside the policy's, for each group of a column's values."""
    groups = _groups(found.entries[name], found.readings[name])
    places = np.arange(len(groups))
    for table, shift, width, alpha in (
        (found.behaviour, -0.27, 0.22, 0.5),
        (found.policy, 0.13, 0.5, 1),
    ):
        shares = np.array([table[rows].mean(axis=0) for rows in groups.values()])
        bars = [
            panel.bar(places + shift, height, width, bottom, color=colour, alpha=alpha)
            for height, bottom, colour in zip(
                shares.T, (shares.cumsum(axis=1) - shares).T, colours, strict=True
            )
        ]
    panel.set_xticks(places, [x[:20] for x in groups], rotation=20, ha="right", parse_math=False)
    title = f"Actions by {str(name)[:32]}\nPale bars are the log, and solid bars are the policy."
    panel.set_title(title, loc="left", parse_math=False)
    panel.set_ylabel("share of the decisions")
    return bars


def _groups(cells: Cells, reading: Entry) -> dict[str, Bools]:
    """Group the rows of a log's column by numeric bin and by the column's commonest categories.

    The result maps each group's name to a mask of its rows. A category gets its own name only if
    the fitted network's encoding of the column has an input for that category. Any other label,
    such as one person's id, goes under "(other)".
    """
    numbers, _ = numbers_and_words(cells)
    places = reading.read(cells)[1]
    measured = ~np.isnan(numbers) & bool(reading.scale)
    distinct = np.unique(numbers[measured])
    groups: dict[str, Bools] = {}
    if len(distinct) <= _BINS:
        for x in distinct:
            name = f"{x:g}" if x in reading.categories else f"{x:.3g}"
            groups[name] = groups.get(name, False) | (numbers == x)
    else:
        edges = edges_for(numbers[measured].clip(-1e300, 1e300), _BINS)
        bins = np.searchsorted(edges, numbers, "right")
        groups = {name: measured & (bins == i) for i, name in enumerate(bin_names(edges))}
    for place, category in enumerate(reading.categories[:_MOST_GROUPS]):
        rows = ~measured & (places == place)
        if rows.any():
            groups[text_of(category) or "(missing)"] = rows
    groups["(other)"] = ~np.any([measured, *groups.values()], axis=0)
    return {name: rows for name, rows in groups.items() if rows.any()}
