"""One look for every plot. Series differ in dash and marker too, so that none relies on colour."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ramcp_gym._utils.files import PathLike, atomic_writer, check_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# The colours are Okabe and Ito's, which colour-blind readers can tell apart. The three lists differ in
# length, so their combinations do not soon repeat.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^DvPX*"
FILLS = ("#E6E6E6", "#56B4E9", "#E69F00", "#5CC4A6", "#DDA3C3", "#F0E442", "#E88A5A")  # paler, for areas

# The room for a legend, in characters.
_LEGEND_WIDTH = 40
_LEGEND_HANDLE_WIDTH = 6
_MOST_LEGEND_COLUMNS = 4
_LEGEND_HEIGHT = 0.5  # in inches, above several panels

# A long name keeps its head and its tail, with an ellipsis between them. All these are in characters.
_LONGEST_NAME = 28
_TAIL = 10
_HEAD = _LONGEST_NAME - 1 - _TAIL
# If those would hide where it differs from another, it keeps a shorter head and a window around that place.
_SHORT_HEAD = 8
_BEFORE_DIFFERENCE = 4
_FROM_DIFFERENCE = _LONGEST_NAME - 2 - _SHORT_HEAD - _BEFORE_DIFFERENCE

_IMAGE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def series(index: int, **overrides: object) -> dict[str, Any]:
    """Return Matplotlib's keywords for the line with this index, with any `overrides` in their place."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
        **overrides,
    }


def literal(name: str, among: Iterable[str] = ()) -> str:
    """Return a name that Matplotlib will neither set as mathematics nor leave out of a legend.

    A long one is cut to fit, around the first place where it differs from the most alike of `among`.
    """
    if len(name) > _LONGEST_NAME:
        name = _shortened(name, among)
    name = "".join(character if character.isprintable() else " " for character in name)
    if name.startswith("_"):  # A legend skips such labels.
        name = f" {name}"
    return name.replace("$", r"\$")


def _shortened(name: str, among: Iterable[str]) -> str:
    """Return a long name, cut so that it can still be told from the others."""
    difference = max((_shared_start(name, other) for other in among if other != name), default=0)
    if not _HEAD <= difference < len(name) - _TAIL:
        return f"{name[:_HEAD]}…{name[-_TAIL:]}"
    end = difference + _FROM_DIFFERENCE
    shortened = f"{name[:_SHORT_HEAD]}…{name[difference - _BEFORE_DIFFERENCE : end]}"
    return f"{shortened}…" if end < len(name) else shortened


def _shared_start(name: str, other: str) -> int:
    """Return how many characters two names share at their start."""
    for index, (character, other_character) in enumerate(zip(name, other, strict=False)):
        if character != other_character:
            return index
    return min(len(name), len(other))


def prepared(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure, with these labels and the shared look."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(color="0.9")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: Axes) -> None:
    """Put the legend above the axes, in as many columns as fit."""
    handles, labels = ax.get_legend_handles_labels()
    column_width = _LEGEND_HANDLE_WIDTH + max(map(len, labels))
    n_columns = min(max(_LEGEND_WIDTH // column_width, 1), _MOST_LEGEND_COLUMNS)
    ax.legend(handles, labels, loc="lower right", bbox_to_anchor=(1, 1), ncols=n_columns, frameon=False)


def with_thousands(axis: Axis) -> None:
    """Label an axis with whole numbers such as 120,000, and not with an offset or a power of ten."""
    from matplotlib.axis import XAxis
    from matplotlib.ticker import MaxNLocator

    if isinstance(axis, XAxis):  # Side by side, such long labels need room.
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(lambda value, _: f"{value:z,.10g}" if abs(value) > 1e-12 else "0")


def panels(count: int, figure: Figure | None, width: float, height: float) -> list[Axes]:
    """Return axes of this size in inches, two to a row, in an empty figure or else a new pyplot one."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    n_columns = min(count, 2)
    n_rows = math.ceil(count / n_columns)
    figure.set_size_inches(n_columns * width, n_rows * height + _LEGEND_HEIGHT)
    return [figure.add_subplot(n_rows, n_columns, number) for number in range(1, count + 1)]


def new_figure(width: float = 6.8, height: float = 4.4) -> Figure:
    """Return a figure of this size in inches, which needs no screen."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def image_format(path: PathLike) -> str:
    """Return the format that a file's suffix names, or raise a `ValueError` if no plot can be saved there."""
    suffix = check_writable(path).suffix.lower().lstrip(".")
    if suffix not in _IMAGE_FORMATS:
        raise ValueError(
            f"cannot write {Path(path)}: a plot's name must end in .png, .pdf, .svg, .jpg or .eps"
        )
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format of the path's suffix. A failure leaves any earlier file as it was."""
    file_format = image_format(path)
    with atomic_writer(path) as file:
        figure.savefig(file, format=file_format, dpi=130)
