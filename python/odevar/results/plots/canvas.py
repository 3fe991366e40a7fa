"""Figures that stay out of pyplot until shown, on which a user's names stay plain text."""

import io
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from odevar.base.escaping import printable

# Okabe and Ito's colours, which people with colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#999933")
BLUE, RED, INK, GREY = COLOURS[0], "#D55E00", "#222222", "#8C8C8C"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 36

Item = TypeVar("Item")


class NotebookFigure(Figure):
    """Shows as a cell's value even if pyplot has never been imported."""

    def show(self, warn: bool = True) -> None:
        """Hands the figure to pyplot, and calls `plt.show()`."""
        import matplotlib.pyplot as plt

        if not any(plt.figure(number) is self for number in plt.get_fignums()):
            # Older releases of matplotlib refuse plt.figure(self) for a figure made without pyplot.
            this_figure: Any = lambda *args, **kwargs: self  # noqa: E731
            plt.figure(FigureClass=this_figure)
        plt.show()

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    figure = NotebookFigure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def panel_grid(count: int, width: float = 3.9, height: float = 2.7) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), int(13 / width))
    rows = math.ceil(count / columns)
    zoom = 1.35 if count == 1 else 1.15 if count == 2 else 1.0
    figure = new_figure(max(width * columns * zoom, 6.4), height * rows * zoom + 0.5)
    return figure, [styled(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.ticklabel_format(scilimits=(-3, 5))
    return axes


def message(text: str) -> Figure:
    figure = new_figure(6.4, 1.2)
    figure.text(0.5, 0.5, text, ha="center", va="center", color=INK, **PLAIN)
    return figure


def finish(figure: Figure, notes: Iterable[str] = ()) -> Figure:
    """Adds one legend for all panels below them, and any notes above."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(name, handle)
    if entries:
        across = max(int(figure.get_figwidth() / (0.6 + 0.065 * max(map(len, entries)))), 1)
        legend = figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=math.ceil(len(entries) / math.ceil(len(entries) / across)),
            frameon=False,
            fontsize=9,
        )
        for text in legend.get_texts():
            text.update(PLAIN)
        for line in legend.get_lines():
            line.set_markersize(max(line.get_markersize(), 4))
            if (alpha := line.get_alpha()) is not None:
                line.set_alpha(max(alpha, 0.45))
    if heading := "\n".join(filter(None, notes)):
        figure.suptitle(heading, fontsize=9, color="#555555", **PLAIN)
    return figure


def label(name: str) -> str:
    """Long names keep both ends, where they usually differ."""
    text, half = printable(name), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}\u2026{text[1 - half :]}"


def name_panel(axes: Axes, experiment: str, name: str) -> None:
    axes.set_ylabel(label(name), **PLAIN)
    if experiment:
        axes.set_title(f"experiment {label(experiment)}", fontsize=10, **PLAIN)


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most this many, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)
    return [items[place] for place in places]
