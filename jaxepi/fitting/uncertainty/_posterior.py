"""The posterior, sampled by NumPyro's NUTS."""

import contextlib
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model import InitialState, Model, Params, as_floats, as_mapping
from ...observe import Observed, Start
from ...runtime import listed, map_in_chunks, on_host, warn
from ...solve import Method, with_stiff_fallback
from ..problem import Arguments, Distribution, checked_count
from ._sites import Sites, laplace_start

if TYPE_CHECKING:
    import diffrax

_CANDIDATES_FOR_EACH_CHAIN = 64
# Chains that start from given values are set this far apart, relative to their unconstrained values.
_JITTER = 1e-3
_LARGEST_R_HAT = 1.05
# Up to this many solves at once, each of NUTS's thousands of steps is quicker on the host's CPU.
_FEW_MEMBERS = 64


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
    rtol: float = 1e-7,
    max_steps: int | None = None,
) -> Any:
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

    Returns:
        ArviZ data. Its `log_likelihood` has each observation that is not missing, as `arviz.loo` needs.
    """
    try:
        import arviz
        import numpyro
    except ImportError as error:
        raise ImportError("sample_posterior needs NumPyro and ArviZ: pip install 'jaxepi[bayes]'.") from error

    for what, count in {"chains": chains, "draws": draws, "warmup": warmup}.items():
        checked_count(count, what)
    options: dict[str, Any] = {"solver": solver, "adjoint": adjoint}
    method = Method.of(rtol, None, max_steps, stiff="solve" if stiff else "defer", **options)
    params = as_mapping(params, "params")
    priors = as_mapping(priors, "priors")
    arguments = Arguments(model, params, y0, observed, {}, priors, {}, shared, t0, max_steps=max_steps, **options)
    sites = Sites(arguments)
    is_small = chains * sites.regions.count <= _FEW_MEMBERS

    with on_host((params, y0)) if is_small else contextlib.nullcontext():
        given, metric = laplace_start(sites, arguments, seed) if sites.walks else (_given_starts(sites), None)
        pool = _candidates(sites, given, chains * _CANDIDATES_FOR_EACH_CHAIN, np.random.default_rng(seed))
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
            adapt_mass_matrix=metric is None,
            target_accept_prob=target_accept,
            init_strategy=numpyro.infer.init_to_value(values={name: own[0] for name, own in starts.items()}),
        )
        mcmc = numpyro.infer.MCMC(
            kernel,
            num_warmup=warmup,
            num_samples=draws,
            num_chains=chains,
            chain_method="vectorized",
            progress_bar=progress,
        )
        unconstrained = {name: sites.transform(name).inv(own if chains > 1 else own[0]) for name, own in starts.items()}
        fields = ("diverging", "energy", "num_steps", "accept_prob")
        mcmc.run(jax.random.key(seed), init_params=unconstrained, extra_fields=fields)
        _report(mcmc)
        terms, _ = over_batch(method, jax.device_get(mcmc.get_samples()))
        data = arviz.from_numpyro(mcmc, log_likelihood=False, **sites.dimensions())
    return _with_loglik(data, terms.reshape(chains, draws, -1))


def _given_starts(sites: Sites) -> dict[str, np.ndarray]:
    starts = {}
    for name, shape in sites.shapes.items():
        if name not in sites.params:
            continue
        value = as_floats(sites.params[name], f"params[{name!r}]")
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


def _with_loglik(data: Any, terms: np.ndarray) -> Any:
    import xarray as xr

    names = ("chain", "draw", "observation")
    group = xr.Dataset({"observed": (names, terms)}, dict(zip(names, map(np.arange, terms.shape), strict=True)))
    if isinstance(data, xr.DataTree):
        data["log_likelihood"] = group
    else:
        # Before version 1, ArviZ had a container of its own.
        data.add_groups(log_likelihood=group)
    return data


def _report(mcmc: Any) -> None:
    from numpyro.diagnostics import split_gelman_rubin

    sentences = []
    if divergences := int(np.sum(mcmc.get_extra_fields()["diverging"])):
        advice = "Raise target_accept, or pass stiff=True if some rate may be very fast."
        sentences.append(f"{divergences} transitions diverged, so the sample may be biased. {advice}")
    # Each half of a chain needs two draws for a variance.
    if mcmc.num_samples >= 4:
        samples = mcmc.get_samples(group_by_chain=True)
        with np.errstate(all="ignore"):
            unmixed = [name for name, x in samples.items() if not np.max(split_gelman_rubin(x)) <= _LARGEST_R_HAT]
        if unmixed:
            sentences.append(
                f"The chains disagree on {listed(unmixed)} (R-hat above {_LARGEST_R_HAT}). Take more warmup and draws, "
                "or start them at a fit."
            )
    if sentences:
        warn(" ".join(sentences))
