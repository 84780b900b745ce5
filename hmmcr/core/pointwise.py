"""The log probability of each history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmcr import compiled
from hmmcr.core.binding import Binding
from hmmcr.core.histories import Histories
from hmmcr.core.likelihood import pointwise
from hmmcr.core.model import Model, choices_of
from hmmcr.core.process import Process
from hmmcr.core.row_path import RowPath
from hmmcr.core.truth import UNDEFINED, given_values, ordinary_values
from hmmcr.data.encounters import NOT_SAMPLED
from hmmcr.data.panel import as_data_sets
from hmmcr.errors import DataError, ModelError
from hmmcr.parameters.parameter_set import Values

if TYPE_CHECKING:
    from jaxtyping import Array, Float


def log_likelihood(model: Model, data: Any, values: Mapping[str, Any]) -> Float[np.ndarray, "row"]:
    """The log probability of each row's history, not multiplied by its count.

    It is conditional on what the model conditions on. Under a full likelihood it is the
    probability of the whole history, so the history with no capture may be among the rows. A
    history that these values rule out gets -inf; one that the model itself rules out is an error.

    Args:
        model: From a builder such as `cjs`.
        data: `Encounters`, or a dict of them, whose rows follow each other in the result.
        values: Real-scale values by parameter, as for the truth in `simulate`.

    >>> import hmmcr
    >>> logs = log_likelihood(hmmcr.cjs(), hmmcr.Encounters(["101"]), {"phi": 0.6, "p": 0.4})
    >>> np.exp(logs).round(4)
    array([0.0864])
    """
    abundance = choices_of(model).family_for(as_data_sets(data)).abundance
    whole = abundance is not None and abundance.full and abundance.per == "study"
    binding = Binding(model, data, allow_unseen=whole)
    logs = row_logs(binding.process, binding.rows, given_values(binding, values), not whole)
    logs = logs[binding.distinct[1]]
    if np.isnan(logs).any():
        raise ModelError(UNDEFINED)
    if np.isneginf(logs).any():
        check_possible(binding)
    return logs


def row_logs(
    process: Process, rows: RowPath, values: Any, conditional: bool
) -> Float[np.ndarray, "row"]:
    return compiled.run(_pointwise, process, rows, values, compiled.Constant(conditional))


def _pointwise(
    process: Process, rows: RowPath, values: Values, conditional: compiled.Constant
) -> Array:
    return pointwise(process, rows, values, conditional.value)


def check_possible(binding: Binding) -> None:
    """Raise an error for the first history that has probability 0 whatever the parameters."""
    process, values = binding.process, ordinary_values(binding)
    logs = row_logs(process, binding.rows, values, False)[binding.distinct[1]]
    impossible = ~np.isfinite(logs) & (binding.histories.weights > 0)
    if not impossible.any():
        return
    row, size = int(impossible.argmax()), binding.structure.num_occasions
    copies = binding.histories.take(np.full(size, row))
    beginnings = np.where(np.tri(size, dtype=bool), copies.events, NOT_SAMPLED)
    rows = RowPath.of(process, Histories(beginnings, *copies[1:]))
    marked = np.arange(size) >= binding.structure.firsts[copies.start[0]]
    occasion = int((~np.isfinite(row_logs(process, rows, values, False)[:size]) & marked).argmax())
    others = f" ({impossible.sum() - 1} more rows are too)" if impossible.sum() > 1 else ""
    raise DataError(
        f"The history {binding.panel.history(row)} is impossible under this model at "
        f"{binding.panel.describe(row, occasion)}{others}; correct the record, or free the fixed "
        "value or forbidden transition that rules it out."
    )
