"""The compiled programs of a fit: minus the log posterior of a batch of points, and its derivatives.

Each program takes `(loss, method, u, datasets)`, where `u` has a point of the unit box for each member and `datasets`
holds what it is compared with. It returns its result and each member's status. Without priors or random walks, the
log posterior is just the log-likelihood.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...observe import Data, Expected, completed, log_density, root_information
from ...solve import Method
from ._box import UnitBox
from ._log_posterior import LogPosterior
from ._predictor import Statuses, Values

# Up to this many unknowns, members fill a CPU's vector registers. Beyond it, one member's derivatives do.
FEW_UNKNOWNS = 12

Points = Float[Array, "member free"]


class Datasets(NamedTuple):
    """What differs between regions, and between the data sets of a bootstrap.

    Attributes:
        data: The observations.
        region: The flat index of the region.
        share: The part that it bears of each coordinate's prior: 1, unless regions share the parameter.
        precision: One over the variance of a step of each random walk.
        linear_term: The coefficients of a linear term, which is added to the loss.
    """

    data: Data
    region: Int[Any, " dataset"]
    share: Float[Any, "dataset free"]
    precision: Float[Any, "dataset walk"]
    linear_term: Float[Any, "dataset free"]

    def take(self, which: np.ndarray) -> "Datasets":
        return jax.tree.map(lambda leaf: leaf[which], self)


class Evaluation(NamedTuple):
    """The loss, which is infinite where the model fails. `information` is Fisher's, a stand-in for the Hessian."""

    value: Float[Any, " point"]
    gradient: Float[Any, "point coordinate"]
    information: Float[Any, "point coordinate coordinate"]


class Loss(eqx.Module):
    """Minus the log posterior of one region, as a function of a point of the `box`.

    `u @ roughness[w] @ u` is the sum of the squared steps of walk w.
    """

    posterior: LogPosterior
    box: UnitBox
    roughness: Float[np.ndarray, "walk free free"]

    @property
    def has_penalty(self) -> bool:
        return bool(self.posterior.priors or self.posterior.walks)

    def prior_positions(self, name: str) -> Int[np.ndarray, "*shape"]:
        """The coordinates to which a parameter's prior applies."""
        positions = self.box.positions(name)
        return np.asarray(positions[0]) if name in dict(self.posterior.walks) else positions

    def values(self, u: Float[Array, "*batch free"]) -> Values:
        return self.box.split(self.box.values(u))

    def penalty(self, u: Float[Array, " free"], dataset: Datasets) -> Float[Array, ""]:
        """What one member's loss holds beside its likelihood."""
        shares = {name: dataset.share[own.start] for name, own in self.box.slices.items()}
        return dataset.linear_term @ u - self.posterior.log_prior(self.values(u), list(dataset.precision), shares)

    def penalty_information(self, u: Float[Array, " free"], dataset: Datasets) -> Float[Array, "free free"]:
        """The penalty's Hessian, less any direction in which a prior curves the wrong way."""
        total = jnp.tensordot(dataset.precision, self.roughness, 1) * dataset.share[None]
        priors = self.posterior.priors
        if not priors:
            return total
        positions = np.concatenate([self.prior_positions(name).ravel() for name in priors])
        only_priors = dataset._replace(precision=0 * dataset.precision)
        hessian = jax.jacfwd(jax.jacfwd(lambda own: self.penalty(u.at[positions].set(own), only_priors)))(u[positions])
        if all(prior.is_elementwise for prior in priors.values()):
            convex = jnp.maximum(hessian, 0)
        else:
            curvatures, directions = jnp.linalg.eigh(hessian)
            convex = directions * jnp.maximum(curvatures, 0)[None] @ directions.T
        return total.at[positions[:, None], positions[None]].add(convex)


def loss_value(loss: Loss, method: Method, u: Points, datasets: Datasets) -> tuple[Float[Array, " member"], Statuses]:
    """The form to differentiate. It is NaN for a member that fails."""
    loglik, status = loss.posterior.log_likelihood(method, loss.values(u), datasets.region, datasets.data)
    return jax.vmap(loss.penalty)(u, datasets) - loglik if loss.has_penalty else -loglik, status


def loss_and_gradient(
    loss: Loss, method: Method, u: Points, datasets: Datasets
) -> tuple[tuple[Array, Points], Statuses]:
    """By reverse mode, at a cost that does not grow with the number of unknowns."""
    value, pull_back, status = jax.vjp(lambda u: loss_value(loss, method, u, datasets), u, has_aux=True)
    (gradient,) = pull_back(jnp.ones_like(value))
    return (value, gradient), status


def penalty_slope(loss: Loss, method: Method, u: Points, datasets: Datasets) -> tuple[Points, Statuses]:
    """The gradient of the penalty, which needs no solve."""
    return jax.vmap(jax.grad(loss.penalty))(u, datasets), jnp.zeros_like(datasets.region)


def hessian(loss: Loss, method: Method, u: Points, datasets: Datasets) -> tuple[Array, Statuses]:
    """The exact second derivatives of the loss, which are NaN for a member that fails."""

    def gradient(u: Points) -> PyTree:
        return _member_jacobian(lambda u: loss_value(loss, _forward(method), u, datasets), u)[1:]

    _, matrices, status = _member_jacobian(gradient, u)
    return jnp.where(status[:, None, None] == 0, matrices.T, jnp.nan), status


def evaluate(
    loss: Loss, method: Method, u: Points, datasets: Datasets
) -> tuple[tuple[Evaluation, Float[Array, " member"], Expected], Statuses]:
    """The `Evaluation`, the log-likelihood and what the model expects, all from one forward Jacobian."""
    predictor = loss.posterior.predictor
    noises = predictor.noises
    raw, jacobian, status = _member_jacobian(
        lambda u: predictor.expected(_forward(method), loss.values(u), datasets.region), u
    )
    # A least-squares sigma is at its optimum, so holding it fixed changes no first derivative.
    expected = completed(raw, datasets.data)
    loglik, pull_back = jax.vjp(lambda expected: log_density(noises, expected, datasets.data), expected)
    (scores,) = pull_back(jnp.ones_like(loglik))
    weights = root_information(noises, expected, datasets.data)

    gradient = jnp.zeros_like(u)
    information = jnp.zeros((*u.shape, u.shape[1]), u.dtype)
    parts = ([*own.means, *own.spreads] for own in (jacobian, scores, weights))
    for part in zip(*parts, strict=True):
        for change, score, weight in zip(*map(jax.tree.leaves, part), strict=False):
            own_gradient, own_information = _chain_rule(change, score, weight)
            gradient -= own_gradient
            information += own_information
    value = jnp.where(status == 0, -loglik, jnp.inf)
    if loss.has_penalty:
        penalty, slope = jax.vmap(jax.value_and_grad(loss.penalty))(u, datasets)
        value += penalty
        gradient += slope
        information += jax.vmap(loss.penalty_information)(u, datasets)
    return (Evaluation(value, gradient, information), loglik, expected), status


def _chain_rule(
    change: Float[Array, "free member #time"],
    score: Float[Array, "member #time"],
    weight: Float[Array, "member #time"],
) -> tuple[Points, Float[Array, "member free free"]]:
    """The log-likelihood's gradient and information in the coordinates, through one mean or spread."""
    if change.shape[-1] < weight.shape[-1]:
        weight = jnp.linalg.norm(weight, axis=-1, keepdims=True)
    # Where a value is missing, the model's derivative may be NaN.
    change = jnp.where(((score != 0) | (weight != 0))[None], change, 0)
    scaled = change * weight[None]
    gradient = (change * score[None]).sum(-1).T
    if len(change) <= FEW_UNKNOWNS:
        # This fuses with the lines above, and a call for each member's tiny matrix product would not.
        return gradient, (scaled[:, None] * scaled[None]).sum(-1).T
    return gradient, jnp.einsum("imt,jmt->mij", scaled, scaled, precision="highest")


def _forward(method: Method) -> Method:
    """For a Jacobian, which a reverse-mode adjoint cannot give at a useful cost."""
    return dataclasses.replace(method, adjoint=None, differentiation="forward")


def _member_jacobian(function: Callable[[Points], Any], u: Points) -> tuple[Any, Any, Any]:
    """For a `function` that treats each member apart: its value, derivatives (free, member, ...) and extra output."""

    def along(direction: Array) -> PyTree:
        return jax.jvp(function, (u,), (jnp.broadcast_to(direction, u.shape),), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(u.shape[1], dtype=u.dtype))
