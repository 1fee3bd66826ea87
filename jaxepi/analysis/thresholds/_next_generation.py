"""The next-generation method of van den Driessche and Watmough (2002), with a check of each of its assumptions.

A1: new infections, F, are not negative. A2: no infected state drains another, so V has no positive entry off its
diagonal. A3: only infected states have new infections, which `Model` ensures. A4: infection does not arise from
nothing. A5: without new infections the state is stable, so the infected leave in the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model import Dynamics, Model, Params, dynamics_of
from ...numerics import inverse, matmul, perron_root, placed, submatrix, taken
from ...runtime import listed, warn
from .._failures import Failure, first_failure
from .._jacobian import approach_from_above, jumps_at, uneven
from .._structure import Structure

# From a flat state to the new infections into each element, and each element's derivative.
Splitting = Callable[[Array], tuple[Array, Array]]


class InfectionMatrices(NamedTuple):
    """The Jacobian of the infected elements, split as `new - transitions`."""

    new: Array  # F
    transitions: Array  # V: net departures by all other ways

    @property
    def jacobian(self) -> Array:
        return self.new - self.transitions


def dynamics_with_new_infections(model: Model, params: Params, caller: str) -> Dynamics:
    """The dynamics of a model that tells new infections from other movements."""
    dynamics = dynamics_of(model, params)
    if not dynamics.has_new_infections:
        if not dynamics.routes:
            mend = "Make the model with infected=[...] and new_infections=..., or with Model.from_flows."
        elif dynamics.infected:
            mend = (
                "No flow counts as new infection: check infected=[...], or mark one with new=True (new= in read_sbml)."
            )
        else:
            mend = "Make the model with infected=[...]."
        raise ValueError(f"{caller} needs to know the new infections of the model {model.name}. {mend}")
    return dynamics


def warn_of_doubtful_inflows(structure: Structure, caller: str) -> None:
    if structure.doubtful_inflows:
        warn(
            f"{caller} counts {listed(structure.doubtful_inflows)} as new infection, as it does any flow from outside "
            "into an infected state, and that changes the answer. Give such a Flow new=False if it is travel, ageing, "
            "progression or shedding, or new=True if it is infection. Travel can also be one flow within an array. "
            f"For a model in SBML, pass new={{{structure.doubtful_inflows[0]!r}: False}} or True to read_sbml."
        )


def splitting_of(dynamics: Dynamics, t: Array | float, params: Params) -> Splitting:
    """The model's own new infections. `params` holds the values at `t`."""
    return lambda y: (dynamics.new_infections(t, y, params), dynamics.derivative(t, y, params))


def infection_matrices(splitting: Splitting, y: Array, infected: np.ndarray) -> InfectionMatrices:
    """F and V at `y`, by autodiff in the elements that `infected` marks."""
    where = np.flatnonzero(infected)

    def rates(x: Array) -> InfectionMatrices:
        new, derivative = splitting(placed(y, where, x))
        return InfectionMatrices(taken(new, where), taken(new - derivative, where))

    matrices: InfectionMatrices = jax.jacfwd(rates)(taken(y, where))
    return matrices


def linearise_invasion(splitting: Splitting, y: Array, infected: np.ndarray) -> tuple[InfectionMatrices, Array]:
    """F and V at a state `y` that lacks the `infected` elements, and the status that says whether they exist."""

    def field(y: Array) -> Array:
        return splitting(y)[1]

    def slopes(y: Array, along: np.ndarray) -> Array:
        return jnp.where(infected, jax.jvp(field, (y,), (along * uneven(y),))[1], 0)

    nudge, status = approach_from_above(field, y, infected)
    matrices = infection_matrices(splitting, y + nudge, infected)
    size = abs(matrices.new).max() + abs(matrices.transitions).max()
    return matrices, first_failure(
        status,
        (~jnp.isfinite(matrices.transitions).all(), Failure.NOT_DIFFERENTIABLE),
        (jumps_at(lambda y: slopes(y + nudge, infected), y, size), Failure.JUMP),
        ((abs(slopes(y, ~infected)) > 0).any(), Failure.UNLISTED),
    )


def check_signs(matrices: InfectionMatrices) -> Array:
    """The status of assumptions A1 and A2."""
    new, transitions = matrices
    return first_failure(
        ((new < -_slack(matrices)).any(), Failure.NEGATIVE_INFECTIONS),
        (~is_metzler(-transitions, matrices), Failure.NEGATIVE_TRANSITIONS),
    )


def is_metzler(matrix: Array, matrices: InfectionMatrices) -> Array:
    """Whether `matrix`, made from `matrices`, has no negative entry off its diagonal."""
    return ((matrix >= -_slack(matrices)) | np.eye(len(matrix), dtype=bool)).all()


def _slack(matrices: InfectionMatrices) -> Array:
    """Far more than rounding, for each entry. V is a difference, so it carries the rounding of F."""
    new, transitions = matrices
    return jnp.finfo(new.dtype).eps ** 0.5 * (abs(new) + abs(jnp.diag(transitions)).max())


def next_generation(matrices: InfectionMatrices) -> tuple[Array, Array]:
    """`F V^-1`, and the status of assumptions A1, A2 and A5."""
    times = inverse(matrices.transitions)
    # So many returns to one state mean that V is singular but for rounding.
    visits = jnp.diag(times) * jnp.diag(matrices.transitions)
    all_leave = _are_positive(times) & (visits < 0.01 / jnp.finfo(times.dtype).eps).all()
    return matmul(matrices.new, times), first_failure(check_signs(matrices), (~all_leave, Failure.NEVER_LEAVE))


def _are_positive(times: Array) -> Array:
    """Whether `times` is the inverse of an M-matrix, given that the signs of that matrix are right."""
    return (jnp.isfinite(times).all(axis=1) & (times.sum(axis=1) > 0)).all()


def spectral_radius(matrix: Array, receives: np.ndarray) -> Array:
    """Of a next-generation matrix. Only the elements that `receives` marks, which have new infections, bear on it."""
    return perron_root(submatrix(matrix, np.flatnonzero(receives)))


def check_threshold(number: Array, matrices: InfectionMatrices) -> Array:
    """The status that says whether a reproduction number is on the side of 1 that the Jacobian demands.

    It must be, by Theorem 2 of the paper, unless an assumption or the arithmetic has failed unseen.
    """
    dies_out = _are_positive(inverse(-matrices.jacobian))
    is_clear = abs(number - 1) > jnp.finfo(number.dtype).eps ** 0.3
    return first_failure(((is_clear & (dies_out != (number < 1))) | jnp.isnan(number), Failure.INCONSISTENT))
