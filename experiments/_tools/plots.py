"""Line charts of a table of results."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments._running.base import Row

_COLOURS = ("#56b4e9", "#009e73", "#777777", "#e69f00", "#d55e00", "#cc79a7", "#000000")
_MARKERS = "oD^sPvx"


class Axis(NamedTuple):
    column: str
    label: str
    scale: str = "log"


SIZE = Axis("n", "N")
DENSITY = Axis("density", "density (nonzeros / N²)")
SECONDS = Axis("seconds", "seconds, without compilation")


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, in one row or, beyond three, in two."""
    rows = 1 if count <= 3 else 2
    columns = -(-count // rows)
    figure = Figure(figsize=(3.3 * columns + 1.7, 3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def chart(table: pd.DataFrame, pairs: Sequence[tuple[Axis, Axis]], by: str = "method") -> Figure:
    """A panel for each pair (x, y), with a line for each value of the column `by`."""
    figure, axes = panels(len(pairs))
    for panel, (x, y) in zip(axes, pairs, strict=True):
        lines(panel, table, x, y, by)
    return annotated(figure, table)


def lines(panel: Axes, table: pd.DataFrame, x: Axis, y: Axis, by: str = "method") -> None:
    """Draw rows in the table's order. One that broke down is a cross on the lower edge."""
    for place, (label, rows) in enumerate(table.groupby(by, sort=False)):
        failed = (rows["status"] != "ok").to_numpy()
        xs, ys = rows.reindex(columns=[x.column, y.column]).to_numpy(float).T
        colour, marker = _COLOURS[place % len(_COLOURS)], _MARKERS[place % len(_MARKERS)]
        style: Row = {"marker": marker, "markersize": 4, "markevery": 1 + len(xs) // 16}
        panel.plot(xs, np.where(failed, np.nan, ys), color=colour, label=label, **style)
        if failed.any():
            heights = np.full(failed.sum(), 0.03 + 0.025 * place)
            panel.plot(
                xs[failed], heights, "X", color=colour, transform=panel.get_xaxis_transform()
            )
    panel.set(xlabel=x.label, ylabel=y.label)
    for axis, setter, side in (
        (x, panel.set_xscale, panel.xaxis),
        (y, panel.set_yscale, panel.yaxis),
    ):
        if axis.scale == "log" and axis.column in table and (table[axis.column] > 0).any():
            setter("log")
            low, high = side.get_data_interval()
            if 0 < high < 100 * low:  # powers of ten alone would be too few
                steps = (1, 2, 5) if high < 12 * low else (1, 3)
                side.set_major_locator(ticker.LogLocator(subs=steps))
                side.set_major_formatter(ticker.FormatStrFormatter("%g"))
            side.set_minor_formatter(ticker.NullFormatter())
    panel.grid(color="0.92")


def annotated(figure: Figure, table: pd.DataFrame) -> Figure:
    """Add the first panel's legend, and own up to rows that broke down."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right upper", frameon=False, fontsize=9)
    if failed := table.loc[table["status"] != "ok", "case"].nunique():
        figure.supxlabel(f"✖ Broke down in {failed} cases: see results.csv.", fontsize=9)
    return figure
