"""What the figures share: colours, axes, and the user's labels as safe text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which stay apart under each kind of colour blindness. The first few differ most.
COLOURS = ("#0072B2", "#E69F00", "#000000", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#F0E442")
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
    from matplotlib.transforms import offset_copy

    handles, texts = zip(*entries, strict=True)
    figure = figure_of(ax)
    room = ax.get_position().width * figure.get_figwidth() * 14  # in characters
    columns = len(texts)
    while columns > 1:
        if sum(part.max() + 6 for part in np.array_split([len(text) for text in texts], columns)) <= room:
            break
        columns -= 1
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
