"""What the plots share."""

from matplotlib.axes import Axes

INK, ACCENT, BAND, REFERENCE = "#1f5c8b", "#b3541e", "#b9d3e6", "#666666"


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here, so that reports need no display

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """Keep Matplotlib from reading a user's name as a formula."""
    return str(text).replace("$", r"\$")
