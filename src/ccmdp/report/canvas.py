"""What the figures share: colours, axes, and the user's labels as safe text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from ..model.labels import Labels

# Okabe and Ito's colours, which stay apart under each kind of colour blindness. The first few differ most.
COLOURS = ("#0072B2", "#E69F00", "#CC79A7", "#000000", "#009E73", "#D55E00", "#56B4E9", "#F0E442")
BLUE, ORANGE, RED, GREY = COLOURS[0], COLOURS[1], COLOURS[5], "#8C8C8C"
MARKERS = "os^Dv<>P"
SIZE = (8.0, 3.8)


def shown(label: Any, most: int = 28) -> str:
    """A label as Matplotlib must be given it: short, on one line, and never read as mathematics."""
    text = f"{label:.6g}" if isinstance(label, float) else str(label)
    text = "".join(character if character.isprintable() else " " for character in text)
    if len(text) > most:  # long labels often differ only at the end
        text = f"{text[: most // 2]}…{text[1 - (most + 1) // 2 :]}"
    return text.replace("$", r"\$")


def new_axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The axes to draw on: those given, or those of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def bare_axes(size: tuple[float, float] = SIZE) -> Axes:
    """Axes that pyplot does not know of, so that writing a file opens no window and leaks no figure."""
    return Figure(figsize=size, layout="constrained").subplots()


def figure_of(ax: Axes) -> Figure:
    """The whole figure that some axes lie in."""
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure


def time_axis(ax: Axes) -> None:
    """Label the x axis with whole epochs."""
    ax.set_xlabel("time")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def legend_below(ax: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """A legend under the axes, where it hides no data, in as many columns as fit."""
    handles, texts = zip(*entries, strict=True)
    figure = figure_of(ax)
    room = ax.get_position().width * figure.get_figwidth() * 17  # in characters
    columns = len(texts)
    while columns > 1:
        if sum(part.max() + 6 for part in np.array_split([len(text) for text in texts], columns)) <= room:
            break
        columns -= 1
    columns = math.ceil(len(texts) / math.ceil(len(texts) / columns))  # rows of even length
    legend = ax.legend(
        handles,
        [""] * len(texts),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=-30, units="points"),
        ncols=columns,
        frameon=False,
        fontsize=9,
        handlelength=1.6,
        columnspacing=1.4,
    )
    for slot, text in zip(legend.get_texts(), texts, strict=True):
        slot.set_text(text)  # set afterwards, because a legend may drop labels that start with _


def action_colours(ax: Axes, labels: Labels, use: np.ndarray) -> tuple[np.ndarray, list[tuple[Artist, str]]]:
    """A colour for each action, then white for none, and the legend's entries. The most used come first."""
    palette = np.vstack([np.tile(to_rgb(GREY), (len(labels), 1)), np.ones(3)])
    used = np.flatnonzero(use)
    if len(used) > len(COLOURS) and all(isinstance(label, int | float) for label in labels):
        numbers = labels.values.astype(float)
        scale = ScalarMappable(Normalize(numbers[used].min(), numbers[used].max()), "viridis")
        palette[:-1] = scale.to_rgba(numbers)[:, :3]
        ticks = MaxNLocator(integer=labels.whole)
        ax.figure.colorbar(scale, ax=ax, label="action", ticks=ticks, pad=0.02)
        return palette, []
    named = np.sort(used[np.argsort(-use[used], kind="stable")[: len(COLOURS)]])
    # With few actions each keeps its colour from one policy to the next, whether or not the others are used.
    slots = named if len(labels) <= len(COLOURS) else np.arange(len(named))
    palette[named] = np.array([to_rgb(colour) for colour in COLOURS])[slots]
    prefix = "action " if labels.whole else ""
    entries: list[tuple[Artist, str]] = [(Patch(color=palette[a]), prefix + shown(labels[a])) for a in named]
    if len(rest := np.setdiff1d(used, named)):
        entries.append(
            (Patch(color=GREY), shown(labels[rest[0]]) if len(rest) == 1 else f"{len(rest)} others")
        )
    return palette, entries
