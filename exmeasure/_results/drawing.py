"""What the plots share. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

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


def add_legend(figure: Any, axes: list["Axes"]) -> None:
    style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
    if len(axes) == 1:
        axes[0].legend(**style)
    else:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, **style
        )


def interval_label(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"
