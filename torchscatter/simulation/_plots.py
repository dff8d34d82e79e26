"""Draw a figure from the rows of its CSV file. This alone needs matplotlib."""

import math
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Rows = list[dict[str, Any]]
_STYLES: dict[str, dict[str, Any]] = {
    "SCM": {"color": "black"},
    "Tyler": {"color": "tab:blue"},
    "LNSMI": {"color": "tab:green"},
    "LNSMI (sign pilot)": {"color": "tab:green", "linestyle": "--"},
    "SSCM": {"color": "tab:orange"},
    "proposed": {"color": "tab:red", "linewidth": 2},
    "identity": {"color": "grey", "linestyle": ":"},
}


def plot(kind: str, rows: Rows, path: Path) -> None:
    """Save one panel for each value of the ``panel`` column, two abreast."""
    titles = list(dict.fromkeys(row["panel"] for row in rows))
    columns, lines = min(2, len(titles)), math.ceil(len(titles) / 2)
    figure = Figure(figsize=(4.6 * columns, 2.8 * lines + 0.9), layout="constrained")
    for k, title in enumerate(titles):
        axes = figure.add_subplot(lines, columns, k + 1)
        axes.set_title(f"({chr(ord('a') + k)}) {title}", fontsize=10)
        panel = [row for row in rows if row["panel"] == title]
        if kind == "points":
            _points(axes, panel)
        else:
            _curves(axes, panel, kind)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False, fontsize=8)
    figure.savefig(path, dpi=100)


def _points(axes: Axes, rows: Rows) -> None:
    for outlier, label, marker, color in ((0, "body", ".", "black"), (1, "outliers", "x", "red")):
        chosen = [row for row in rows if row["outlier"] == outlier]
        axes.scatter(
            [r["x"] for r in chosen],
            [r["y"] for r in chosen],
            12,
            color,
            marker=marker,
            label=label,
        )
    axes.set_aspect("equal", adjustable="datalim")


def _curves(axes: Axes, rows: Rows, kind: str) -> None:
    """Lines with bands of two standard errors."""
    across, measure = "alpha" if kind == "alpha" else "p", "found" if kind == "ranking" else "rmse"
    for name, style in _STYLES.items():
        curve = [row for row in rows if row["estimator"] == name]
        if not curve:
            continue
        if curve[0][across] is None:  # it has no shrinkage to sweep
            curve = [{**curve[0], across: end} for end in (0, 1)]
        places = [row[across] for row in curve]
        low, high = ([r[measure] + k * r["standard_error"] for r in curve] for k in (-2, 2))
        axes.plot(places, [row[measure] for row in curve], label=name, **style)
        axes.fill_between(places, low, high, color=style["color"], alpha=0.2, linewidth=0)
    axes.set(xlabel=across, ylabel="share of outliers ranked top" if kind == "ranking" else "RMSE")
    if kind == "ranking":
        axes.set_ylim(-0.03, 1.03)
    axes.grid(alpha=0.3)
