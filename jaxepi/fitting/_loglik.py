"""The verb `loglik`."""

from collections.abc import Sequence

import diffrax
import numpy as np
from jax import Array

from ..model import InitialState, Model, Params, common_shape
from ..observe import Data, Observations, Observed, Start, profiled_log_density
from ..runtime import ProgramName, is_traced
from ..solve import Method, warn_of_trouble
from .problem import solved


def loglik(
    model: Model,
    params: Params,
    y0: InitialState,
    observed: Observed | Sequence[Observed],
    t0: Start = None,
    *,
    rtol: float = 1e-8,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    program: ProgramName | None = None,
) -> Array:
    """The log-likelihood of `observed`, with all its constants. Pure, batched and differentiable.

    The sigma of `Normal()`, and weekday factors that `params` lacks, take their best values for each member.

    >>> cases = je.Observed(([1, 2, 3], [6, 5, 9]), of="infection", noise=je.Poisson())
    >>> round(float(loglik(je.models.sir, {"beta": 0.5, "gamma": 0.2, "N": 1000}, [990, 10, 0], cases)), 2)
    -6.18

    Args:
        model: A `Model`.
        params: The model's parameters, and any that `y0`, `observed` or `t0` name. Their batch axes broadcast
            against the data's regions.
        y0: The initial state: a mapping from state to value, an array, or a function of `p`.
        observed: An `Observed`, or a list of them.
        t0: The start: a number, a date or the name of a parameter. By default 0, which with dates is the start of
            the first row's period.
        rtol: The error allowed in each step of the solver, relative to each state's own size.
        solver: A Diffrax solver, as in `simulate`.
        adjoint: A Diffrax adjoint, as in `simulate`.
        max_steps: The steps that a member may take, as in `simulate`.
        program: "cpu", "gpu" or "diffrax", as in `simulate`.

    Returns:
        An array with the batch shape of the parameters and regions. It is NaN for a member whose solve failed, and
        minus infinity for one that could not have given the data.
    """
    method = Method.of(rtol, None, max_steps, solver=solver, adjoint=adjoint, program=program)
    observations = Observations(model, observed, params, y0, t0)
    observation_model = observations.model
    regions = observations.regions
    # Otherwise one solve serves all the regions that share its parameters.
    batches = {"the data's regions": regions.shape} if observation_model.varies_by_region else {}
    members = observation_model.bind(observations.params, observations.y0, batches=batches)
    shape = common_shape({"params": members.shape, "the data's regions": regions.shape})
    region = members.flatten(np.arange(regions.count).reshape(regions.shape)) if batches else None
    ys, status = solved(observation_model, members, method)
    if not is_traced(status):
        states = observation_model.dynamics.states
        warn_of_trouble(np.broadcast_to(status, members.count), np.empty((0, 1)), states, members.shape)
    data = Data.of(observation_model.noises, observations.values)
    expected = observation_model.expected(ys, members, region)
    return profiled_log_density(observation_model.series, expected, data, members.shape, shape)
