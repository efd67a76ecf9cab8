"""Draws a tree as a figure, with the root on the left and one row for each leaf."""

from io import BytesIO
from itertools import count
from textwrap import fill

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from gpmd_agent.readers.values import leaves
from gpmd_agent.trees import text
from gpmd_agent.trees.domains import Domain
from gpmd_agent.trees.leaf_gains import LeafGains
from gpmd_agent.trees.nodes import Leaf, Node, leaves_of
from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.cells import is_number, number

# The width of a level of the tree, in inches.
_COLUMN = 2.1
# The height of a leaf, in inches.
_ROW = 0.5
# The maximum number of characters on one line of a node's text box.
_LETTERS = 24
# The range of a colour map that is light enough for black text to be readable on it.
_SHADES = 0.05, 0.6


def drawn(root: Node, domain: Domain, gains: LeafGains | None, kind: str) -> bytes:
    """Return the figure as the bytes of an image file. ``kind`` is "png" or "svg"."""
    rows = count()
    remarks = text.gains_in_words(gains)
    depth = _depth(root)
    figure = Figure(figsize=(_COLUMN * (depth + 1), _ROW * len(leaves_of(root)) + 0.3))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, depth + 0.5))
    colours = action_colours(root, domain)

    def box(x: float, y: float, label: str, colour: object) -> None:
        style = {"boxstyle": "round,pad=0.35", "facecolor": colour, "edgecolor": "#667"}
        label = fill(label, _LETTERS, max_lines=4)
        axes.text(x, y, label, ha="center", va="center", size=9, bbox=style, parse_math=False)

    def place(node: Node, x: int) -> float:
        if isinstance(node, Leaf):
            colour = colours[int(node.p.argmax())]
            label = text.decision(node, domain)
            y = next(rows)
            box(
                x,
                y,
                "action " * (label.lstrip("-")[:1].isdigit() and not domain.action_names) + label,
                colour,
            )
            if remarks:
                axes.text(x + 0.45, y, remarks[y], va="center", size=8, color="#334")
            return y
        ends = place(node.yes, x + 1), place(node.no, x + 1)
        for end, answer in zip(ends, ("yes", "no"), strict=True):
            axes.plot([x, x, x + 1], [sum(ends) / 2, end, end], color="#99a", linewidth=1)
            axes.text(x + 0.47, end, answer, ha="center", va="bottom", size=8, color="#556")
        box(x, sum(ends) / 2, text.condition(node.test, domain), "white")
        return sum(ends) / 2

    place(root, 0)
    axes.set_ylim(len(leaves_of(root)) - 0.3, -0.7)
    axes.set_axis_off()
    notes = text.scorecard(domain) + [fill(note, 100) for note in text.notes(root, domain, gains)]
    if notes:
        figure.text(0, 0, "\n".join(notes), va="top", size=9, parse_math=False)
    file = BytesIO()
    figure.savefig(file, format=kind, dpi=130, bbox_inches="tight")
    return file.getvalue()


def action_colours(root: Node, domain: Domain) -> dict[int, tuple[float, ...]]:
    """Return a colour for each action that is the likeliest in some leaf.

    If all those actions are numbers, the colours go from light to dark as the numbers rise.
    """
    taken = sorted({int(leaf.p.argmax()) for leaf in leaves_of(root)})
    labels = [leaves(as_label(domain.spaces.axes.actions[action])) for action in taken]
    if not all(len(label) == 1 and is_number(label[0]) for label in labels):
        return {action: colormaps["Set3"](i % 12) for i, action in enumerate(taken)}
    order = np.argsort([number(label[0], ".") for label in labels])
    shades = np.linspace(*_SHADES, len(taken))
    return {taken[i]: colormaps["Blues"](x) for i, x in zip(order, shades, strict=True)}


def _depth(node: Node) -> int:
    return 0 if isinstance(node, Leaf) else 1 + max(_depth(node.yes), _depth(node.no))
