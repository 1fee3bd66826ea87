"""The endemic state of every member of a batch."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ...model import InitialState, Model, Params, dynamics_of
from ...numerics import comes_to_rest, implicit_root, submatrix
from ...runtime import array_module, map_members
from .._arguments import bind_systems, in_blocks, report_on, require_infected
from .._failures import Failure, first_failure, isolated
from .._jacobian import jumps_at
from .._system import System
from ._disease_free import DiseaseFree, find_disease_free, has_unlisted_carriers
from ._endemic_search import find_endemic, jacobian_from_above
from ._equilibrium import Equilibrium


def endemic_equilibrium(
    model: Model, params: Params, y0: InitialState | None = None, *, stable: bool = False
) -> Equilibrium:
    """The equilibrium with most infection. It is batched, and differentiated implicitly.

    >>> endemic_equilibrium(je.models.sis, {"beta": [0.2, 0.5], "gamma": 0.1, "N": 100})["I"].round(9).tolist()
    [50.0, 80.0]

    Args:
        model: A `Model` whose equations do not change in time, and that has no events.
        params: A mapping from name to constant value.
        y0: A start, as in `simulate`. It gives the totals of a closed population, and chooses where several
            disease-free states are stable. Without it, a parameter named `N` is the population.
        stable: Whether to pass over unstable equilibria, and give the stable one with most infection.

    Returns:
        An `Equilibrium` with the batch's shape. A member that has none, or a singular one, is NaN and not `ok`, and
        an eager call warns why.
    """
    equilibrium, status, systems = endemic_states(model, params, y0, stable=stable)
    report_on(systems, "The endemic state", status)
    return equilibrium


def endemic_states(
    model: Model, params: Params, y0: InitialState | None, *, stable: bool = False
) -> tuple[Equilibrium, Array, System]:
    """`endemic_equilibrium` with each member's `Failure` and the systems that they are of, and no warning."""
    if not isinstance(stable, bool | np.bool_):
        raise TypeError(f"stable is {stable!r}. Give True or False.")
    dynamics = dynamics_of(model, params)
    members, systems = bind_systems(dynamics, params, y0, "endemic_equilibrium")
    require_infected(systems.structure, "endemic_equilibrium")
    (state, jacobian), status = in_blocks(AtEndemicState(checked_endemic, bool(stable)), systems, members, dynamics)
    ok = array_module(status).asarray(status) <= 0
    is_degenerate = np.zeros(members.shape, bool)
    return Equilibrium(state, jacobian, ok, is_degenerate, dynamics.states, systems.structure), status, systems


@dataclasses.dataclass(frozen=True)
class AtEndemicState:
    """A function of a block, from a `measure` of one member with the arguments of `checked_endemic`.

    Equal ones share compilations.
    """

    measure: Callable[[System, DiseaseFree, Array, Array], tuple[PyTree, Array]]
    stable: bool

    def __call__(self, block: System, lanes: int) -> tuple[PyTree, Array]:
        disease_free = find_disease_free(block, lanes)
        roots, status = find_endemic(block, disease_free, lanes, stable=self.stable)
        return map_members(lambda member: isolated(self.measure, *member), (block, disease_free, roots, status))


def checked_endemic(
    system: System, disease_free: DiseaseFree, root: Array, status: Array
) -> tuple[tuple[Array, Array], Array]:
    """One member's endemic state, now differentiable, with its Jacobian; and its status."""
    structure = system.structure
    eps = float(jnp.finfo(root.dtype).eps)
    y = implicit_root(System.residual, system, root)
    jacobian = jacobian_from_above(system, y)
    # The equations that totals replaced must balance too, to 5e-7 of their gross flux.
    tolerance = eps**0.4
    sizes = abs(y) + tolerance * (y * structure.entry).sum()
    gross_flux = (abs(jacobian) * sizes[None]).sum(axis=1)
    is_balanced = (abs(system.field(y)) <= tolerance * gross_flux) | structure.counters
    low, high = system.dynamics.states.flat_bounds
    is_forced = jnp.array(False)
    if structure.external.any():
        external = submatrix(jacobian, np.flatnonzero(structure.external))
        is_forced = jnp.isfinite(external).all() & ~comes_to_rest(external) & ~disease_free.is_stable
    return (y, jacobian), first_failure(
        (~system.valid, Failure.BAD_INPUT),
        (has_unlisted_carriers(system, disease_free.state), Failure.UNLISTED),
        (disease_free.is_ambiguous, Failure.AMBIGUOUS),
        (is_forced, Failure.FORCED),
        status,
        (jumps_at(system.field, y, gross_flux.max()), Failure.JUMP),
        (~is_balanced.all(), Failure.NOT_CONVERGED),
        (((y < low) | (y > high * (1 + eps**0.5))).any(), Failure.NO_ENDEMIC_STATE),
    )
