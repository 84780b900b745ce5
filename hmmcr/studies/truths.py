"""Where true values come from: constants, distributions, a function, a fit or the priors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmmcr.core.binding import Binding
from hmmcr.core.exchange import coefficient_map
from hmmcr.core.likelihood import Point
from hmmcr.core.simulation import Plan
from hmmcr.core.truth import cells_from, check_value_names, checked_parts, coefficients_giving
from hmmcr.core.values import cell_values
from hmmcr.errors import ModelError
from hmmcr.inference.fit import Fit
from hmmcr.inference.results import Optimum
from hmmcr.parameters.links import POSITIVE, REAL
from hmmcr.parameters.parameter_set import ParameterSet, Values
from hmmcr.parameters.predictor import Linear, join, take
from hmmcr.parameters.priors import describe_prior, support_bounds
from hmmcr.parameters.sites import Site, UserPrior
from hmmcr.records import Stored, record, static

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

PRIOR = "prior"
_TAIL = 8  # standard deviations of room for an N that has no upper bound


class Drawn(NamedTuple):
    values: Values
    point: Point  # the coefficients, scales and effects, as far as the truth has them
    population: Float[Array, "group"] | None
    is_in_range: Bool[Array, ""]
    is_ordered: Bool[Array, ""]  # exchangeable classes are in the order that a fit gives them


@record
class Layout:
    """Which drawn number goes to each entry, and what the entries must satisfy."""

    source: Int[Stored, "entry"]
    fixed: Float[Stored, "entry"]  # NaN for an entry that is drawn
    bounds: Float[Stored, "2"]
    members: Int[Stored, "vector share"] | None = None

    def __call__(self, drawn: Any) -> tuple[Float[Array, "entry"], Bool[Array, ""]]:
        values = jnp.asarray(drawn, float).ravel()[self.source]
        values = jnp.where(jnp.isnan(self.fixed), values, self.fixed)
        is_sound = ((values >= self.bounds[0]) & (values <= self.bounds[1])).all()
        if self.members is not None:
            sums = jnp.where(self.members < 0, 0, values[self.members]).sum(1)
            is_sound &= (abs(sums - 1) < 1e-5).all()
        return values, is_sound


@record
class Truth:
    """All sources use the names of a truth: `phi`, `beta_phi`, `sigma_phi`, `effects_phi`, `N`."""

    sizes: tuple[tuple[str, int], ...] = static()  # each parameter's padded number of cells
    linears: dict[str, Linear]
    scale_of: dict[str, Int[Stored, "effect"]]
    constants: dict[str, Float[Stored, "entry"]]
    layouts: dict[str, Layout]
    distributions: dict[str, Any]
    function: Callable[[Array], Mapping[str, Any]] | None = static(default=None)
    posterior: dict[str, Float[Stored, "draw entry"]] | None = None
    prior: ParameterSet | None = None

    def draw(self, key: Array) -> Drawn:
        source_key, distribution_key, effect_key = jax.random.split(key, 3)
        parts = {name: jnp.asarray(value) for name, value in self.constants.items()}
        is_in_range = is_ordered = jnp.array(True)
        if self.posterior:
            chosen = jax.random.randint(source_key, (), 0, len(next(iter(self.posterior.values()))))
            parts |= {name: jnp.asarray(own)[chosen] for name, own in self.posterior.items()}
        if self.prior is not None:
            unknowns, is_ordered = _from_prior(self.prior, source_key)
            parts |= unknowns
        raw = {} if self.function is None else dict(self.function(_usual_key(source_key)))
        for index, name in enumerate(sorted(self.distributions)):
            own, distribution = (
                jax.random.fold_in(distribution_key, index),
                self.distributions[name],
            )
            raw[name] = distribution.sample(_usual_key(own) if distribution.is_discrete else own)
        for name, layout in self.layouts.items():
            parts[name], is_sound = layout(raw[name])
            is_in_range &= is_sound

        values = {name: part for name, part in parts.items() if name.startswith("sigma_")}
        for index, (name, size) in enumerate(self.sizes):
            cells = parts.pop(name, None)
            if cells is None:
                if name in self.scale_of and f"effects_{name}" not in parts:
                    scales = parts[f"sigma_{name}"][self.scale_of[name]]
                    own = jax.random.fold_in(effect_key, index)
                    parts[f"effects_{name}"] = scales * jax.random.normal(own, scales.shape)
                effects = parts.get(f"effects_{name}", jnp.zeros(0))
                cells = cells_from(self.linears[name], parts[f"beta_{name}"], effects)
            values[name] = jnp.pad(cells, (0, size - len(cells)), mode="edge")
        population = jnp.round(parts.pop("N")) if "N" in parts else None
        return Drawn(values, parts, population, is_in_range, is_ordered)


def _usual_key(key: Array) -> Array:
    """A study's own keys compile faster, and JAX's Poisson sampler does not take them."""
    return jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")


def read_truth(plan: Plan, truth: Any) -> tuple[Truth, Any]:
    """The checked truth, and the largest N of each group (None to follow the design)."""
    if isinstance(truth, Fit):
        return _of_fit(plan, truth)
    if isinstance(truth, str) and truth == PRIOR:
        return _of_prior(plan)
    if callable(truth) and not _is_distribution(truth):
        return _of_function(plan, truth)
    if not isinstance(truth, Mapping):
        raise ModelError(
            f"The truth is {truth!r}; give a dict such as {{'phi': 0.6, 'p': 0.4}}, a function of "
            "a random key that returns one, a Fit, or 'prior'."
        )
    return _of_mapping(plan.binding, truth)


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob")


def _assembled(binding: Binding, constants: dict[str, Any], drawn: Any, **sources: Any) -> Truth:
    """`drawn` has the names that `sources` supply."""
    tables = binding.tables
    constants = {n: t.ordinary_values for n, t in tables.items() if t.is_fixed} | constants
    built = {n: t for n, t in tables.items() if n not in constants and n not in drawn}
    return Truth(
        tuple((name, len(table.padded_cells)) for name, table in tables.items()),
        {name: table.linear(table.cells) for name, table in built.items()},
        {name: table.scale_of for name, table in built.items() if table.effects},
        constants,
        sources.pop("layouts", {}),
        sources.pop("distributions", {}),
        **sources,
    )


def _of_mapping(binding: Binding, truth: Mapping[str, Any]) -> tuple[Truth, Any]:
    check_value_names(binding, truth)
    distributions = {
        name: _for_each_entry(binding, name, own)
        for name, own in truth.items()
        if _is_distribution(own)
    }
    layouts = {name: _layout(binding, name, own.shape()) for name, own in distributions.items()}
    # Ordinary values stand in for the drawn ones, so that the rest is checked as usual.
    stand_ins = {
        name: binding.tables[name].ordinary_values if name in binding.tables else own.source + 1.0
        for name, own in layouts.items()
    }
    _refuse_drawn_means(binding, truth, layouts)
    parts = checked_parts(binding, {**truth, **stand_ins}, True)
    constants = {name: part for name, part in parts.items() if name not in layouts}
    for name, table in binding.tables.items():
        if name in constants and not table.is_fixed and not table.effects:
            beta = coefficients_giving(table, table.cells, constants[name])
            constants |= {} if beta is None else {f"beta_{name}": beta}
    largest = _largest(distributions["N"]) if "N" in distributions else truth.get("N")
    sources = {"layouts": layouts, "distributions": distributions}
    return _assembled(binding, constants, layouts, **sources), largest


def _of_function(plan: Plan, function: Callable[[Array], Any]) -> tuple[Truth, Any]:
    binding = plan.binding
    try:
        with jax.enable_x64(True):
            trial = jax.jit(function)(jax.random.key(0))
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise ModelError(
            f"The truth function cannot run on the device ({type(error).__name__}); let it take a "
            "JAX random key, use only jax.numpy and jax.random, and return a dict of numbers."
        ) from error
    check_value_names(binding, trial)
    trial = {name: np.asarray(value, float) for name, value in trial.items()}
    _refuse_drawn_means(binding, trial, trial)
    checked_parts(binding, trial, True)
    layouts = {name: _layout(binding, name, value.shape) for name, value in trial.items()}
    largest = None
    if "N" in trial:
        if any(design.population is None for design in plan.designs.values()):
            raise ModelError(
                "The truth function gives N, which needs a limit; put the largest N in the design "
                "as population=."
            )
        groups = binding.groups.of_class[binding.histories.classes]
        largest = np.bincount(groups, binding.histories.weights)
    return _assembled(binding, {}, layouts, layouts=layouts, function=function), largest


def _of_fit(plan: Plan, fit: Fit) -> tuple[Truth, Any]:
    """The estimates after maximum likelihood, and otherwise a posterior draw for each replicate."""
    binding, reports, posterior = plan.binding, fit._reports, {}
    draws = slice(1) if isinstance(reports.result, Optimum) else slice(None)
    for name, table in binding.tables.items():
        parts = {"beta": table.design.names, "sigma": table.scale_names}
        for kind, names in (parts | {"effects": table.effect_names}).items():
            key = f"{kind}_{name}"
            fitted = list(reports.quantities[key].labels.iloc[:, 0]) if key in fit.names else []
            if names and fitted == list(names):
                posterior[key] = reports.result.points[key][draws]
            elif kind in parts and fitted != list(names):  # effects at new levels are drawn afresh
                raise ModelError(
                    f"The fit has {key} for ({', '.join(fitted)}), and this model and design need "
                    f"({', '.join(names)}); use the fitted model, on a design with the same levels."
                )
    abundance, largest = binding.family.abundance, None
    is_open = all(design.population is None for design in plan.designs.values())
    if abundance and abundance.full and abundance.per == "study" and is_open:
        if abundance.name not in fit.names:
            raise ModelError(f"The fit has no {abundance.name}; give the design population=.")
        posterior["N"] = reports.values(abundance.name)[draws]
        largest = np.round(posterior["N"].max(0))
    return _assembled(binding, {}, (), posterior=posterior), largest


def _of_prior(plan: Plan) -> tuple[Truth, Any]:
    binding = plan.binding
    parameters = binding.without_data(True, "auto", 1).parameters
    sources: dict[str, Any] = {"prior": parameters}
    largest, abundance = None, binding.family.abundance
    if "N" in binding.choices.priors and abundance is not None and abundance.per == "study":
        prior = _for_each_entry(binding, "N", binding.choices.priors["N"])
        layouts = {"N": _layout(binding, "N", prior.shape())}
        sources |= {"distributions": {"N": prior}, "layouts": layouts}
        largest = _largest(prior)
    elif binding.family.counts is not None:
        raise ModelError(
            "Counts of unmarked animals depend on N, and its default prior is too wide to "
            "simulate from; give the model one, as in priors={'N': Poisson(500)}."
        )
    return _assembled(binding, {}, (), **sources), largest


def _from_prior(parameters: ParameterSet, key: Array) -> tuple[Point, Bool[Array, ""]]:
    sites = {}
    for index, site in enumerate(parameters.sites):
        prior = site.distribution()
        prior = prior if prior.event_shape else prior.expand([site.size])
        sites[site.name] = prior.sample(jax.random.fold_in(key, index)).reshape(site.size)
    for predictor in parameters.predictors.values():
        if predictor.centered and predictor.effect_site is not None:
            sigma = join([sites[site.name] for site in predictor.scale_sites])
            sites[predictor.effect_site.name] *= take(sigma, predictor.scale_of)
    point = {
        f"{kind}_{name}": array
        for name, own in parameters.evaluate(sites)[0].items()
        for kind, array in own._asdict().items()
        if len(array)
    }
    if parameters.ordering is None:
        return point, jnp.array(True)
    free = join([_unconstrained(site, sites[site.name]) for site in parameters.sites])
    return point, (_differences(parameters) @ jnp.where(jnp.isfinite(free), free, 0) > 0).all()


def _differences(parameters: ParameterSet) -> Float[Any, "difference size"]:
    """What a fit keeps positive to tell exchangeable groups apart."""
    ordering, parts = parameters.ordering, []
    while ordering is not None:
        parts.append(ordering.differences)
        ordering = getattr(ordering, "earlier", None)
    return (jnp if isinstance(parts[0], jax.Array) else np).concatenate(parts)


def check_order(truth: Truth, origin: Binding, binding: Binding, parameters: ParameterSet) -> None:
    """Refuse fixed values that would be compared with the estimates of another group."""
    for name, predictor in parameters.predictors.items() if parameters.ordering else ():
        beta, names = truth.constants.get(f"beta_{name}"), binding.tables[name].design.names
        if beta is None or len(predictor.fixed_sites) != 1:
            continue
        if origin.tables[name].design.names == names:
            own = _differences(parameters)[:, parameters.positions()[predictor.fixed_sites[0].name]]
            free = np.linalg.solve(coefficient_map(predictor), beta - predictor.center)
            if (own @ free < -1e-9).any():
                raise ModelError(
                    f"A fit numbers its latent groups by increasing {name}, and the truth does "
                    "not; list the groups in that order, for every parameter."
                )


def _unconstrained(site: Site, value: Float[Array, "size"]) -> Float[Array, "size"]:
    from numpyro.distributions import biject_to

    free = biject_to(site.distribution().support).inv(value)
    if isinstance(site, UserPrior) and site.mixing is not None:
        return jnp.linalg.solve(site.mixing, free)
    return free


def _entries(binding: Binding, name: str) -> tuple[int, tuple[float, float]]:
    """How many numbers a name stands for, and their bounds."""
    if name == "N":
        return len(binding.groups.typical), POSITIVE
    if name in binding.tables:
        return len(binding.tables[name].cells), binding.tables[name].bounds
    kind, _, parameter = name.partition("_")
    table = binding.tables[parameter]
    return (len(table.design.names), REAL) if kind == "beta" else (len(table.scale_names), POSITIVE)


def _for_each_entry(binding: Binding, name: str, distribution: Any) -> Any:
    """As with priors, a distribution of one value (or one set of shares) draws each in turn."""
    size, (low, high) = _entries(binding, name)
    least, most = support_bounds(distribution)
    if least < low or most > high:
        raise ModelError(
            f"{name} is drawn from {describe_prior(distribution)}, which covers {least:g} to "
            f"{most:g}; choose a distribution inside {low:g} to {high:g}."
        )
    each = math.prod(distribution.event_shape)
    if distribution.batch_shape or size == each or size % each:
        return distribution
    return distribution.expand([size // each])


def _layout(binding: Binding, name: str, shape: tuple[int, ...]) -> Layout:
    size, bounds = _entries(binding, name)
    places = np.arange(math.prod(shape)).reshape(shape)
    if name not in binding.tables:
        if places.size not in (1, size):
            raise ModelError(f"{name} is drawn with shape {shape}; give it the shape ({size},).")
        return Layout(
            np.broadcast_to(places.ravel(), size), np.full(size, np.nan), np.array(bounds)
        )
    table = binding.tables[name]
    source = cell_values(table, places, checked=False).astype(int)
    source = np.where(np.isnan(table.cells.fixed), source, 0)
    return Layout(source, table.cells.fixed, np.array(bounds), table.cells.members)


def _refuse_drawn_means(binding: Binding, truth: Mapping[str, Any], drawn: Any) -> None:
    for name, table in binding.tables.items():
        if name in drawn and table.effects and f"sigma_{name}" in truth:
            raise ModelError(
                f"{name} has random effects, and its means are drawn; draw beta_{name} instead."
            )


def _largest(distribution: Any) -> Float[np.ndarray, "*group"]:
    most = support_bounds(distribution)[1]
    if np.isfinite(most):
        return np.ceil(np.asarray(most))
    try:
        room = np.asarray(distribution.mean) + _TAIL * np.sqrt(np.asarray(distribution.variance))
    except NotImplementedError:
        room = np.array(np.inf)
    if not (room < 1e7).all():
        raise ModelError(
            f"N is drawn from {describe_prior(distribution)}, whose tail is too long to simulate; "
            "choose a distribution with an upper bound."
        )
    return np.ceil(room)


def with_changes(truth: Any, changes: Mapping[str, Any]) -> Any:
    """The truth of a scenario."""
    if not changes:
        return truth
    if isinstance(truth, Mapping):
        return {**truth, **changes}
    raise ModelError(
        f"The scenarios change {', '.join(changes)}, which needs a dict as the truth; give one, or "
        "list whole truths under 'truth'."
    )
