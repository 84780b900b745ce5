"""Estimates with their intervals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hmmcr.errors import ModelError
from hmmcr.plots.axes import add_legend, as_text, axes_for, label_levels, name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIME_LABELS = ("time", "primary", "Time", "age", "Age", "cohort", "dataset")
_VALUES = ("estimate", "se", "lower", "upper")
_MARKERS = "osD^vP"
# A covariate with more values than this is drawn as a curve.
FEW_VALUES = 8


def plot_estimates(
    tables: pd.DataFrame | Mapping[Any, pd.DataFrame],
    *,
    ylabel: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """Plot a table from `Fit.estimates` or `average`, or several side by side.

    Against a continuous covariate it draws a curve with a band, and otherwise points with bars. A
    table that does not change along the axis is a level line. An open point has no interval.

    Args:
        tables: One table, or a dict whose keys go in the legend.
        ylabel: The label of the vertical axis.
        ax: The axes to draw on; by default those of a new figure.
    """
    named = dict(tables) if isinstance(tables, Mapping) else {None: tables}
    if not named or not all(map(_is_estimates, named.values())):
        raise ModelError("Give a table from Fit.estimates or hmmcr.average, or a dict of them.")
    ax = axes_for(ax)
    labelled = [_with_occasions(table) for table in named.values()]
    across = _across(max(labelled, key=len))
    series = [one for own in zip(named, labelled, strict=True) for one in _series(*own, across)]
    along = sorted((rows[across] for _, rows in series if across in rows), key=len, reverse=True)
    levels = pd.Index(pd.concat(along).unique() if along else [""])
    is_numeric = levels.dtype.kind == "f" and len(levels) > 2
    step = float(np.diff(np.sort(levels)).min()) if is_numeric else 1.0
    count, drawn, entries = len(along) or len(series), 0, []
    for index, (label, rows) in enumerate(series):
        if across is not None and across not in rows:
            handle = _level(ax, rows.iloc[0], f"C{index}")
        elif is_numeric and len(rows) > FEW_VALUES:
            handle = _curve(ax, rows.sort_values(str(across)), across)
        else:
            places = np.zeros(len(rows)) if across is None else rows[across].to_numpy()
            places = (
                places if is_numeric or across is None else levels.get_indexer(pd.Index(places))
            )
            shift = step * min(0.15, 0.6 / count) * (drawn - (count - 1) / 2)
            is_joined = across in _TIME_LABELS and across != "dataset"
            handle = _points(ax, places + shift, rows, _MARKERS[drawn % len(_MARKERS)], is_joined)
            drawn += 1
        entries += [(handle, label)] * bool(label)
    if not is_numeric:
        label_levels(ax, list(levels))
    name_axes(ax, across or "", ylabel)
    add_legend(ax, entries, outside=True)
    return ax


def _is_estimates(table: Any) -> bool:
    """`Fit.summary` has the same columns, but mixes quantities and has no labels."""
    has_columns = isinstance(table, pd.DataFrame) and {"estimate", "lower", "upper"} <= set(table)
    return has_columns and table.index.name != "quantity"


def _labels(table: pd.DataFrame) -> list[str]:
    return [str(column) for column in table if column not in _VALUES]


def _with_occasions(table: pd.DataFrame) -> pd.DataFrame:
    """Secondary occasions follow each other on one axis, as 2.1, 2.2, ..."""
    if not {"primary", "secondary"} <= set(table) or "time" in table:
        return table
    times = table["primary"].map(as_text) + "." + table["secondary"].map(as_text)
    return table.drop(columns=["primary", "secondary"]).assign(time=times)


def _follows(table: pd.DataFrame, label: str, other: Any) -> bool:
    return len(table.drop_duplicates([other, label])) == table[other].nunique()


def _across(table: pd.DataFrame) -> str | None:
    labels = _labels(table)
    times = [own for own in _TIME_LABELS if own in labels]
    covariates = [
        own
        for own in labels
        if table[own].dtype.kind == "f"
        and table[own].nunique() > FEW_VALUES
        and not any(_follows(table, own, time) for time in times)
    ]
    return next(iter(covariates + times + labels), None)


def _series(
    key: Any, table: pd.DataFrame, across: str | None
) -> Iterator[tuple[str, pd.DataFrame]]:
    """A label that follows from the axis, as a flood does from the year, makes no new series."""
    others = [
        own
        for own in _labels(table)
        if table[own].nunique() > 1 and not (across in table and _follows(table, own, across))
    ]
    for levels, rows in (
        table.groupby(others, sort=False, observed=True) if others else [((), table)]
    ):
        parts = [f"{own} {as_text(level)}" for own, level in zip(others, levels, strict=True)]
        yield ", ".join([str(key)] * (key is not None) + parts), rows


def _level(ax: Axes, row: pd.Series, colour: str) -> Any:
    if np.isfinite(row["lower"]):
        ax.axhspan(row["lower"], row["upper"], color=colour, alpha=0.12, lw=0)
    ax.plot([], [])  # takes its turn in the cycle of colours
    return ax.axhline(row["estimate"], color=colour, linestyle="--", lw=1)


def _curve(ax: Axes, rows: pd.DataFrame, across: Any) -> Any:
    (line,) = ax.plot(rows[across], rows["estimate"])
    ax.fill_between(
        rows[across], rows["lower"], rows["upper"], color=line.get_color(), alpha=0.2, lw=0
    )
    return line


def _points(ax: Axes, places: np.ndarray, rows: pd.DataFrame, marker: str, is_joined: bool) -> Any:
    values, is_open = rows["estimate"].to_numpy(), rows["lower"].isna().to_numpy()
    style: dict[str, Any] = {
        "marker": marker,
        "markersize": 5 if len(rows) < 40 else 3,
        "linestyle": "",
    }
    (points,) = ax.plot(places, values, **style)
    colour = points.get_color()
    ax.vlines(places, rows["lower"], rows["upper"], color=colour, lw=1.2)
    if is_joined:
        ax.plot(places, values, color=colour, lw=0.8, alpha=0.4, zorder=1)
    if is_open.any():
        ax.plot(places[is_open], values[is_open], color=colour, markerfacecolor="white", **style)
    return points
