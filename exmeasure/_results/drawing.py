"""What the plots share. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from exmeasure._messages import check_choice
from exmeasure._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the Okabe-Ito palette, which readers with any colour vision can tell apart.
CORRECTED, NAIVE, GREY = "#0072B2", "#D55E00", "0.45"
SHADE: dict[str, Any] = {"color": CORRECTED, "alpha": 0.18, "lw": 0}


def plain_text(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def make_axes(ax: "Axes | None", count: int) -> tuple[Any, list["Axes"]]:
    if ax is not None:
        return ax.figure, [ax]
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install the extra exmeasure[plot].") from error
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = -(-count // columns)
    size = (5.6, 3.9) if count == 1 else (4.0 * columns, 3.1 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Any, axes: list["Axes"], framed: bool = False) -> None:
    """A `framed` one has markers that could be mistaken for those of the plot."""
    style: dict[str, Any] = {"frameon": framed and len(axes) == 1, "fontsize": "small"}
    if len(axes) == 1:
        axes[0].legend(**style)
    else:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, **style
        )


def interval_label(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"


def chosen_terms(terms: Any, names: list[str], usual: list[str], ax: "Axes | None") -> list[str]:
    """The `terms` to draw, each one of `names`; by default the `usual` ones. `ax` takes one."""
    if terms is None:
        return usual if ax is None else usual[:1]
    chosen = [terms] if isinstance(terms, str) else list(terms)
    for term in chosen:
        check_choice("terms", term, names)
    if not chosen or (ax is not None and len(chosen) > 1):
        raise ValueError("`terms` must name at least one term, and only one if `ax` is given.")
    return chosen


def draw_binned(panel: "Axes", x: Array, y: Array, w: Array, count: int, label: str) -> None:
    """The weighted means of x and y, in `count` bins of x that hold equally many rows; or at each
    of its values, if it has no more than that."""
    distinct, bins = np.unique(x, return_inverse=True)
    if distinct.size > count:
        bins = np.argsort(np.argsort(x)) * count // x.size
    means = [np.bincount(bins, w * values) / np.bincount(bins, w) for values in (x, y)]
    panel.plot(*means, "o", color="0.3", ms=4, label=label)
