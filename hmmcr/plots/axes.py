"""What all the figures share. Labels come from users' data, so none is read as mathematics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from hmmcr.errors import HmmcrError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHARACTERS = 56  # that fit along an axis
_MAX_TILTED = 22
_MAX_LEGEND_ENTRIES = 14
_LEGEND_ENTRIES_INSIDE = 4


def axes_for(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 3.8), layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise HmmcrError(
            f"ax is of type {type(ax).__name__}; give one Matplotlib Axes, such as axes[0]."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name_axes(ax: Axes, x: Any, y: Any) -> None:
    ax.set_xlabel(str(x), parse_math=False)
    ax.set_ylabel(str(y), parse_math=False)


def label_levels(ax: Axes, levels: Sequence[Any]) -> None:
    """Ticks at 0, 1, 2, ..., thinned and tilted so that they do not collide."""
    texts = [as_text(level) for level in levels]
    width = max(map(len, texts)) + 1
    is_crowded = width > 4 and len(texts) * width > _CHARACTERS
    most = _MAX_TILTED if is_crowded else max(_CHARACTERS // max(width, 4), 1)
    places = range(0, len(texts), -(-len(texts) // most))
    texts = [texts[place] for place in places]
    tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, texts, parse_math=False, **(tilt if is_crowded else {}))
    ax.set_xlim(-0.5, len(levels) - 0.5)


def as_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def add_legend(ax: Axes, entries: Sequence[tuple[Any, str]], outside: bool = False) -> None:
    """Outside, a short legend goes above the axes and a long one beside them."""
    if not entries:
        return
    if len(entries) > _MAX_LEGEND_ENTRIES:
        more = f"and {len(entries) - _MAX_LEGEND_ENTRIES} more"
        entries = [*entries[:_MAX_LEGEND_ENTRIES], (ax.plot([], [], " ")[0], more)]
    place: dict[str, Any] = {}
    if outside or len(entries) > _LEGEND_ENTRIES_INSIDE:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if outside and sum(len(text) + 6 for _, text in entries) <= _CHARACTERS:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(entries)}
        place["borderaxespad"] = 0
    handles, texts = zip(*entries, strict=True)
    for text in ax.legend(handles, texts, frameon=False, fontsize="small", **place).get_texts():
        text.set_parse_math(False)
