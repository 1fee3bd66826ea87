"""The posterior, sampled by NumPyro's NUTS."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ...model import InitialState, Model, Params, as_floats, as_mapping
from ...observe import Observed, Start
from ...runtime import ProgramName, listed, map_in_chunks, on_host, warn
from ...solve import Method, with_stiff_fallback
from ..problem import Arguments, Distribution, checked_count
from ..search import Estimate
from ._draws import Draws
from ._sites import Sites, laplace_start, posterior_mode, step_name

if TYPE_CHECKING:
    import diffrax

# ArviZ's container, whose class depends on its version.
InferenceData: TypeAlias = Any

_RTOL = 1e-7
_CANDIDATES_FOR_EACH_CHAIN = 64
# Chains that start from given values are set this far apart, relative to their unconstrained values.
_JITTER = 1e-3
_LARGEST_R_HAT = 1.05
# Up to this many solves at once, each of NUTS's thousands of steps is quicker on the host's CPU.
_FEW_MEMBERS = 64


@dataclasses.dataclass(frozen=True)
class NutsOptions:
    """The options of `sample_posterior` that steer NUTS."""

    chains: int
    draws: int
    warmup: int
    target_accept: float
    stiff: bool
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        try:
            import arviz  # noqa: F401
            import numpyro  # noqa: F401
        except ImportError as error:
            raise ImportError("sample_posterior needs NumPyro and ArviZ: pip install 'jaxepi[bayes]'.") from error
        for what in ("chains", "draws", "warmup"):
            checked_count(getattr(self, what), what)


def sample_posterior(
    model: Model,
    params: Params,
    y0: InitialState,
    observed: Observed | Sequence[Observed],
    priors: Mapping[str, Distribution],
    *,
    t0: Start = None,
    shared: str | Collection[str] = (),
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_accept: float = 0.8,
    stiff: bool = False,
    seed: int = 0,
    progress: bool = False,
    solver: "diffrax.AbstractSolver | None" = None,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
    rtol: float = _RTOL,
    max_steps: int | None = None,
    program: ProgramName | None = None,
) -> InferenceData:
    """Sample the parameters that have `priors` with NumPyro's NUTS, with the chains as one batch.

    Divergences, and chains that disagree, give a warning. For a hierarchical model, call `loglik` in a NumPyro model
    of your own.

    Args:
        model: A `Model`.
        params: The fixed values, as for `fit`. Chains start near a value here that also has a prior, so `fit.params`
            is a good start. Otherwise they start at the best of many draws from the priors, or with a `random_walk`,
            at the posterior's mode.
        y0: The initial state, as for `fit`.
        observed: An `Observed`, or a list of them.
        priors: A SciPy or NumPyro distribution for each parameter to sample. A scalar one applies to each region and
            element by itself. That of a `random_walk` is for its first value, and its support bounds them all. The
            step of the walk "beta" is sampled as "beta_step", by default from a half-normal of scale 0.5.
        t0: The start, as for `fit`.
        shared: The names that have one value for all regions.
        chains: The number of chains.
        draws: The number of draws that each chain gives.
        warmup: The number of draws that each chain first spends on tuning.
        target_accept: NUTS's target for its acceptance rate.
        stiff: Whether to compile the implicit method in any case. Otherwise, unless most candidate starts need it, a
            proposal that does counts as a divergence.
        seed: Settles the result.
        progress: Whether to show a progress bar.
        solver: A Diffrax solver, as in `simulate`.
        adjoint: A Diffrax adjoint, as in `simulate`.
        rtol: The solver's tolerance.
        max_steps: The steps that a solve may take, as in `simulate`.
        program: "cpu", "gpu" or "diffrax", as in `simulate`.

    Returns:
        ArviZ data. Its `observed_data` and `log_likelihood` have each observation that is not missing, with its time.
    """
    options = NutsOptions(chains, draws, warmup, target_accept, stiff, seed, progress)
    params = as_mapping(params, "params")
    priors = as_mapping(priors, "priors")
    arguments = Arguments(
        model, params, y0, observed, {}, priors, {}, shared, t0, solver, adjoint, rtol, max_steps, program
    )
    method = arguments.method("solve" if stiff else "defer")
    sites = Sites.of_arguments(arguments)
    return _sample(sites, method, options, posterior_mode(sites, seed) if sites.walks else None)


def sample_fit(estimate: Estimate, options: NutsOptions, program: ProgramName | None) -> InferenceData:
    if not estimate.is_fitted.all():
        where = estimate.regions.where(np.flatnonzero(~estimate.is_fitted))
        raise ValueError(f"There is no optimum to start from{where}. {estimate.status[~estimate.is_fitted][0]}")
    arguments = estimate.estimation.arguments
    arguments = dataclasses.replace(arguments, rtol=max(arguments.rtol, _RTOL), program=program or arguments.program)
    return _sample(Sites.of_fit(estimate), arguments.method("solve" if options.stiff else "defer"), options, estimate)


def draws_from(estimate: Estimate, data: InferenceData) -> Draws:
    """The draws of all chains, which must be of the fit's own free parameters and regions."""
    box = estimate.box
    regions = estimate.regions
    posterior = data.posterior
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    mend = "Give the result of this fit's sample_posterior()."

    def by_region(name: str, shape: tuple[int, ...]) -> np.ndarray:
        """With the axes (region, draw, element)."""
        own = posterior.get(name)
        if own is not None and "region" in own.dims:
            own = own.reindex(region=list(regions.index()))
        if own is None or own.dims[:2] != ("chain", "draw") or own.shape[2:] not in (shape, regions.shape + shape):
            raise ValueError(f"draws has no sample of {name!r} in the shape that was fitted. {mend}")
        values = own.to_numpy().reshape(count, -1, math.prod(shape)).swapaxes(0, 1)
        return np.broadcast_to(values, (regions.count, *values.shape[1:]))

    values = np.concatenate([by_region(name, shape) for name, shape in box.shapes], axis=-1)
    if (is_outside := ~((box.low <= values) & (values <= box.high)).all((0, 1))).any():
        raise ValueError(
            f"draws of {box.labels[is_outside.argmax()]!r} are missing or outside its bounds in free. {mend}"
        )
    step_sizes = np.repeat(estimate.step_sizes[:, None], count, axis=1)
    known = list(box.names)
    for w, walk in enumerate(estimate.estimation.walks):
        if walk.process.step is None:
            known.append(step_name(walk.name))
            step_sizes[..., w] = by_region(known[-1], ())[..., 0]
    if others := [name for name in posterior.data_vars if name not in known]:
        raise ValueError(f"draws has a sample of {listed(others)}, which this fit holds fixed or lacks. {mend}")
    draws = Draws.of(estimate, "nuts", np.clip(box.coordinates(values), 0, 1), step_sizes)
    return draws._replace(ok=draws.ok & (not _faults(data)))


def _sample(sites: Sites, method: Method, options: NutsOptions, mode: Estimate | None) -> InferenceData:
    """Chains start near the `mode`, if that is known."""
    import arviz
    import numpyro

    chains = options.chains
    arguments = sites.specification.arguments
    is_small = chains * sites.regions.count <= _FEW_MEMBERS
    with on_host((arguments.params, arguments.y0)) if is_small else contextlib.nullcontext():
        given, metric = laplace_start(sites, mode) if mode else (_given_starts(sites), None)
        pool = _candidates(sites, given, chains * _CANDIDATES_FOR_EACH_CHAIN, np.random.default_rng(options.seed))
        pointwise = jax.jit(jax.vmap(sites.pointwise_loglik, (None, 0)))

        def over_batch(method: Method, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            return map_in_chunks(functools.partial(pointwise, method), values, _CANDIDATES_FOR_EACH_CHAIN)

        def on_pool(method: Method) -> tuple[np.ndarray, np.ndarray]:
            terms, status = over_batch(method, pool)
            return terms.sum(1), status[np.mean(status != 0) >= 0.5]

        logliks, _, method = with_stiff_fallback(on_pool, method)
        starts = _best_candidates(sites, pool, logliks, chains)
        kernel = numpyro.infer.NUTS(
            functools.partial(sites.numpyro_model, jax.jit(functools.partial(sites.pointwise_loglik, method))),
            dense_mass=True,
            inverse_mass_matrix=metric,
            # The first windows of the warm-up hold too few draws to improve on a walk's known correlations.
            adapt_mass_matrix=not sites.walks,
            target_accept_prob=options.target_accept,
            init_strategy=numpyro.infer.init_to_value(values={name: own[0] for name, own in starts.items()}),
        )
        mcmc = numpyro.infer.MCMC(
            kernel,
            num_warmup=options.warmup,
            num_samples=options.draws,
            num_chains=chains,
            chain_method="vectorized",
            progress_bar=options.progress,
        )
        unconstrained = {name: sites.transform(name).inv(own if chains > 1 else own[0]) for name, own in starts.items()}
        fields = ("diverging", "energy", "num_steps", "accept_prob")
        mcmc.run(jax.random.key(options.seed), init_params=unconstrained, extra_fields=fields)
        terms, _ = over_batch(method, jax.device_get(mcmc.get_samples()))
        data = arviz.from_numpyro(mcmc, log_likelihood=False, **sites.dimensions())
    if faults := _faults(data):
        warn(" ".join(faults))
    return _with_observations(data, sites, terms.reshape(chains, options.draws, -1))


def _given_starts(sites: Sites) -> dict[str, np.ndarray]:
    params = sites.specification.observations.params
    starts = {}
    for name, shape in sites.shapes.items():
        if name not in params:
            continue
        value = as_floats(params[name], f"params[{name!r}]")
        if sites.regions.shape and value.shape == sites.regions.shape + shape:
            # A fit repeats a shared value for each region.
            value = value.reshape(-1, *shape).mean(0)
        try:
            starts[name] = np.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(f"params[{name!r}] starts the chains, so give one value, or shape {shape}.") from None
    return starts


def _candidates(
    sites: Sites, given: Mapping[str, np.ndarray], count: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    pool = {}
    for name, shape in sites.shapes.items():
        if name not in given:
            pool[name] = sites.priors[name].sample(random, (count, *shape))
            continue
        transform = sites.transform(name)
        centre = transform.inv(jnp.broadcast_to(given[name], (count, *shape)))
        if not np.isfinite(centre).all() or not np.all(transform.codomain(given[name])):
            raise ValueError(f"params[{name!r}] starts the chains, but is not inside its prior. Leave it out.")
        pool[name] = np.asarray(transform(centre * (1 + _JITTER * random.standard_normal(centre.shape))))
    return pool


def _best_candidates(
    sites: Sites, pool: Mapping[str, np.ndarray], logliks: np.ndarray, chains: int
) -> dict[str, np.ndarray]:
    """A start for each chain."""
    density = logliks + jax.jit(jax.vmap(sites.log_prior))(dict(pool))
    density = np.where(np.isfinite(density), density, -np.inf).reshape(chains, -1)
    if not np.isfinite(density.max(1)).all():
        raise ValueError(
            "The model failed, or could not have given the data, at nearly every draw from the priors. Give starting "
            "values in params, such as those of a fit."
        )
    best = density.argmax(1) + _CANDIDATES_FOR_EACH_CHAIN * np.arange(chains)
    return {name: values[best] for name, values in pool.items()}


def _with_observations(data: InferenceData, sites: Sites, terms: np.ndarray) -> InferenceData:
    """With the groups `observed_data` and `log_likelihood`, along the observations that are not missing."""
    import xarray as xr

    regions = np.array([sites.regions.name(r) for r in range(sites.regions.count)])
    each = []
    for one, values in zip(sites.specification.observations.series, sites.specification.data.values, strict=True):
        region, row = np.nonzero(~np.isnan(values))
        each.append((values[region, row], one._times[row], np.full(len(row), one._label), regions[region]))
    values, *labels = (np.concatenate(own) for own in zip(*each, strict=True))
    names = ("time", "series", "region") if sites.regions.shape else ("time", "series")
    coords: dict[str, Any] = {name: ("observation", own) for name, own in zip(names, labels, strict=False)}
    coords["observation"] = np.arange(len(values))
    samples = {"chain": np.arange(terms.shape[0]), "draw": np.arange(terms.shape[1])}
    groups = {
        "observed_data": xr.Dataset({"observed": ("observation", values)}, coords),
        "log_likelihood": xr.Dataset({"observed": (("chain", "draw", "observation"), terms)}, samples | coords),
    }
    for name, group in groups.items():
        # Before version 1, ArviZ had a container of its own.
        if hasattr(data, "add_groups"):
            if name in data.groups():
                delattr(data, name)
            data.add_groups({name: group})
        else:
            data[name] = group
    return data


def _faults(data: InferenceData) -> list[str]:
    """A sentence for each sign that the sample is not of the posterior."""
    from numpyro.diagnostics import split_gelman_rubin

    sentences = []
    if divergences := int(np.sum(getattr(data, "sample_stats", {}).get("diverging", 0))):
        advice = "Raise target_accept, or pass stiff=True if some rate may be very fast."
        sentences.append(f"{divergences} transitions diverged, so the sample may be biased. {advice}")
    # Each half of a chain needs two draws for a variance.
    if data.posterior.sizes["draw"] >= 4:
        with np.errstate(all="ignore"):
            r_hats = {name: np.max(split_gelman_rubin(x.to_numpy())) for name, x in data.posterior.data_vars.items()}
        if unmixed := [name for name, r_hat in r_hats.items() if not r_hat <= _LARGEST_R_HAT]:
            sentences.append(
                f"The chains disagree on {listed(unmixed)} (R-hat above {_LARGEST_R_HAT}). Take more warmup and draws, "
                "or start them at a fit."
            )
    return sentences
