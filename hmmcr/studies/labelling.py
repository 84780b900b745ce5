"""The arrays of a finished study as one labelled data set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmcr.studies.estimator import MAX_CORRELATED, NOTES, STATUSES, num_ranked
from hmmcr.studies.replicate import Replicate

if TYPE_CHECKING:
    import xarray as xr

FACTOR = "scenario_"  # the start of the name of each factor's coordinate
_FIT = ("scenario", "analysis", "replicate")
_FURTHER_DIMS = {
    **dict.fromkeys(("r_hat", "ess", "divergences", "status"), ()),
    "correlation": ("pair",),
    "draws": ("chain", "draw", "quantity"),
}
_ORDER = ("truth", "estimate", "median", "se", "lower", "upper", "note", "status")


def as_dataset(
    functions: Sequence[Replicate],
    factors: Sequence[dict[str, Any]],
    results: Sequence[Any],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """Analyses and scenarios may differ in their quantities; `is_followed` says which has which."""
    import xarray as xr

    arms = {
        (s, a): arm for s, own in enumerate(functions) for a, arm in enumerate(own._arms.values())
    }
    known = {
        label: (name, null)
        for arm in arms.values()
        for label, name, null in zip(
            arm.labels.quantities, arm.labels.names, arm.labels.nulls, strict=True
        )
    }
    pairs = {place: _pairs(arm.labels.quantities, list(known)) for place, arm in arms.items()}
    all_pairs = {
        pair: i for i, pair in enumerate(sorted({p for own in pairs.values() for p in own}))
    }
    places = {label: index for index, label in enumerate(known)}
    analyses, estimators = list(functions[0]._arms), functions[0]._experiment.estimators
    settings = [arm.analysis for arm in functions[0]._arms.values()]
    samplings = [own.sampling for own in estimators if own.sampling is not None]
    sizes = {
        "scenario": len(functions),
        "analysis": len(analyses),
        "replicate": len(results[0][0]["attempts"]),
        "quantity": len(known),
        "pair": len(all_pairs),
        "chain": max((own.chains for own in samplings), default=0),
        "draw": max((own.draws for own in samplings), default=0),
    }

    variables: dict[str, Any] = dict.fromkeys(_ORDER)
    is_followed = np.zeros((sizes["scenario"], sizes["analysis"], sizes["quantity"]), bool)
    for (scenario, analysis), arm in arms.items():
        columns = {
            "quantity": [places[label] for label in arm.labels.quantities],
            "pair": [all_pairs[pair] for pair in pairs[scenario, analysis]],
        }
        is_followed[scenario, analysis, columns["quantity"]] = True
        for name, array in results[scenario][1][analysis].items():
            dims = (*_FIT, *_FURTHER_DIMS.get(name, ("quantity",)))
            if variables.get(name) is None:
                blank = np.nan if array.dtype.kind == "f" else 0
                variables[name] = dims, np.full([sizes[d] for d in dims], blank, array.dtype)
            index = [columns.get(d, slice(n)) for d, n in zip(dims[2:], array.shape, strict=True)]
            variables[name][1][scenario, analysis][tuple(index)] = array
    for name in results[0][0]:
        variables[name] = ("scenario", "replicate"), np.stack([own[0][name] for own in results])
    for name, meanings in (("status", STATUSES), ("note", NOTES)):
        variables[name] = variables[name][0], np.array(meanings, object)[variables[name][1]]
    variables["is_followed"] = ("scenario", "analysis", "quantity"), is_followed

    quantities = np.array(list(known), object)
    ends = np.array(list(all_pairs), int).reshape(-1, 2)
    coords = {
        "scenario": np.arange(len(functions)),
        "analysis": _labels(["" if label is None else label for label in analyses]),
        "model": ("analysis", _labels([repr(own.model) for own in settings])),
        "method": ("analysis", _labels([own.method for own in settings])),
        "replicate": np.arange(sizes["replicate"]),
        "quantity": quantities,
        "name": ("quantity", np.array([name for name, _ in known.values()], object)),
        "null": ("quantity", np.array([null for _, null in known.values()])),
        "first": ("pair", quantities[ends[:, 0]]),
        "second": ("pair", quantities[ends[:, 1]]),
        "max_rank": ("analysis", [num_ranked(e.sampling) if e.sampling else 0 for e in estimators]),
    }
    for factor in factors[0]:
        coords[FACTOR + factor] = "scenario", _labels([own[factor] for own in factors])
    return xr.Dataset(variables, coords, attrs)


def _pairs(labels: list[str], order: list[str]) -> list[tuple[int, int]]:
    places = [order.index(label) for label in labels[:MAX_CORRELATED]]
    return [(min(a, b), max(a, b)) for i, a in enumerate(places) for b in places[i + 1 :]]


def _labels(values: list[Any]) -> np.ndarray:
    """Numbers stay numbers, and anything else becomes text."""
    if all(isinstance(value, int | float | np.number) for value in values):
        return np.array(values)
    return np.array(list(map(str, values)), object)
