"""`fit`: from a model and data to a checked `Fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hmmcr.core.binding import Binding
from hmmcr.core.exchange import find_directions
from hmmcr.core.likelihood import Likelihood
from hmmcr.core.model import Model
from hmmcr.core.pointwise import check_possible
from hmmcr.core.quantities import Quantities
from hmmcr.data.panel import from_data_sets
from hmmcr.errors import DataError, ModelError, checked_count, checked_seed, warn
from hmmcr.inference import nuts, review
from hmmcr.inference.chains import NoStartingPoint, Sampling, sample
from hmmcr.inference.fit import Fit
from hmmcr.inference.reports import Reports, points_of
from hmmcr.inference.results import Posterior
from hmmcr.inference.unknown_groups import with_groups_in_use

if TYPE_CHECKING:
    from jaxtyping import Float

# A curved ridge, such as the last survival and recapture make, needs shorter steps.
_MANY_DIVERGENCES = 0.005
_CAREFUL_ACCEPT = 0.95


def fit(
    model: Model,
    data: Any,
    *,
    method: Literal["nuts", "ml", "svi"] = "nuts",
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    progress: bool | None = None,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
    starts: int = 6,
    steps: int = 2000,
) -> Fit:
    """Fit a model, in double precision, and warn about anything that makes the result doubtful.

    Args:
        model: From a builder such as `cjs`.
        data: `Encounters`, or a dict of them for several data sets.
        method: "nuts" samples the posterior, "ml" maximises the likelihood and ignores priors, and
            "svi" fits a normal approximation to the posterior.
        seed: The same seed gives the same result.
        chains: The number of chains, which run on all cores.
        draws: Draws kept from each chain. SVI makes `chains * draws` of them.
        warmup: Iterations of each chain that tune the sampler and are not kept.
        progress: Show a progress bar. By default there is one in a terminal or a notebook.
        target_accept: A higher value gives smaller steps and fewer divergences. By default 0.8;
            0.9 with random effects or mixtures; and 0.7 if the posterior proves nearly normal.
            If over 0.5% of the draws then diverge, the chains are run again with 0.95.
        max_tree_depth: An iteration takes at most 2 to this power steps.
        starts: Starting points for maximum likelihood.
        steps: Steps of SVI.
    """
    seed = checked_seed(seed)
    if method not in ("nuts", "ml", "svi"):
        raise ModelError(f"method is {method!r}; choose 'nuts', 'ml' or 'svi'.")
    for name, number, least in (
        ("chains", chains, 1), ("draws", draws, 1), ("warmup", warmup, 0),
        ("max_tree_depth", max_tree_depth, 1), ("starts", starts, 1), ("steps", steps, 1),
    ):  # fmt: skip
        checked_count(name, number, least)
    if max_tree_depth > nuts.MAX_DEPTH:
        raise ModelError(f"max_tree_depth is {max_tree_depth}; give at most {nuts.MAX_DEPTH}.")
    if target_accept is not None and not 0 < target_accept < 1:
        raise ModelError(f"target_accept is {target_accept!r}; give a number between 0 and 1.")

    binding = Binding(model, data)
    likelihood = binding.likelihood(priors=method != "ml")
    _check_informative(binding, likelihood)
    quantities = Quantities(binding, likelihood)
    try:
        if method == "ml":
            from hmmcr.inference.maximum_likelihood import maximise

            reports, problems = maximise(quantities, starts, seed, progress)
        elif method == "svi":
            reports, problems = _approximate(quantities, steps, chains * draws, seed, progress)
        else:
            target = target_accept or default_target_accept(binding)
            may_stride = target_accept is None and target == 0.8
            sampling = Sampling(chains, draws, warmup, target, max_tree_depth, may_stride)
            reports, problems = _sample(quantities, sampling, target_accept is None, seed, progress)
    except NoStartingPoint:
        check_possible(binding)
        raise ModelError(
            "The log density or its gradient is not finite at any starting point; check that the "
            "priors allow the data, and that the matrices hold probabilities at all values."
        ) from None

    problems += review.quadrature(reports) + review.abundance(reports)
    for problem in problems:
        warn(problem.message, problem.category)
    return Fit(model, from_data_sets(binding.data), method, reports, problems)


def default_target_accept(binding: Binding) -> float:
    has_groups = binding.num_mixtures > 1 or binding.family.exchangeable
    return 0.9 if has_groups or any(t.scale_names for t in binding.tables.values()) else 0.8


def _check_informative(binding: Binding, likelihood: Likelihood) -> None:
    histories = binding.distinct[0]
    if not histories.weights.any():
        raise DataError(
            "Every count is 0, so there are no animals to fit; check the count columns."
        )
    again = ((histories.events > 0).sum(1) > 1) & (histories.weights > 0)
    if not likelihood.size:
        check_possible(binding)
    elif binding.structure.from_first_capture and not again.any():
        raise DataError(
            "There are no recaptures: no animal is seen after it was marked, so survival and "
            "detection cannot be estimated; check how the histories were read."
        )


def _sample(
    quantities: Quantities, sampling: Sampling, may_repeat: bool, seed: int, progress: bool | None
) -> tuple[Reports, list[review.Problem]]:
    likelihood = quantities.reporter.likelihood
    free, statistics = np.zeros((sampling.chains, sampling.draws, 0)), dict[str, np.ndarray]()
    if likelihood.unknown:
        from hmmcr.inference import birth_death

        tables = quantities.binding.tables
        directions = find_directions(likelihood.unknown, tables, likelihood.parameters)
        free, statistics = birth_death.sample(likelihood, directions, sampling, seed, progress)
    elif likelihood.size:
        free, statistics = sample(likelihood, sampling, seed, progress)
        if may_repeat and statistics["diverging"].mean() > _MANY_DIVERGENCES:
            sampling = replace(sampling, target_accept=_CAREFUL_ACCEPT, may_stride=False)
            free, statistics = sample(likelihood, sampling, seed, progress)
    reports = posterior_reports(quantities, free, statistics, seed)
    problems = review.sampling(reports, sampling) if likelihood.size else []
    return reports, problems + review.group_numbers(reports)


def _approximate(
    quantities: Quantities, steps: int, draws: int, seed: int, progress: bool | None
) -> tuple[Reports, list[review.Problem]]:
    from hmmcr.inference.variational import approximate

    likelihood, free, settled = quantities.reporter.likelihood, np.zeros((draws, 0)), True
    if likelihood.size:
        free, settled = approximate(likelihood, steps, draws, seed, progress)
    return posterior_reports(quantities, free[None], {}, seed), review.approximation(settled)


def posterior_reports(
    quantities: Quantities,
    free: Float[np.ndarray, "chain draw size"],
    statistics: dict[str, np.ndarray],
    seed: int,
) -> Reports:
    flat = free.reshape(free.shape[0] * free.shape[1], free.shape[2])
    points, plain = points_of(quantities, flat)
    result = Posterior(len(free), len(flat), points, flat, statistics)
    reports = Reports(result, seed, lambda: quantities, with_groups_in_use(quantities, result))
    reports.keep(plain)
    return reports
