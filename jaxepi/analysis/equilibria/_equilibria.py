"""Every equilibrium of one parameter set, by Newton's method from starts at all levels of infection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model import InitialState, Model, Params, dynamics_of
from ...numerics import solve_each
from ...runtime import eager_jit, float_type, is_eager, map_in_chunks, warn
from .._arguments import bind_systems
from .._jacobian import one_sided_jacobian
from .._structure import Structure
from .._system import System
from ._disease_free import DiseaseFree, find_disease_free
from ._equilibrium import Equilibrium
from ._steady_states import Equations, bisect, negligible, rounding, scaled, steady_states

# A root whose relative uncertainty is larger cannot be told from its neighbours, or from zero.
_MOST_UNCERTAINTY = 0.02
# Such a root with less infection than this share is the disease-free state again, at R0 = 1.
_TRACE = 1e-4
# Models with more elements get fewer starts, and fewer in each compiled call.
_SMALL = 16


class _Root(NamedTuple):
    y: np.ndarray
    uncertainty: float  # relative, from rounding
    is_degenerate: bool


def equilibria(model: Model, params: Params, y0: InitialState | None = None) -> list[Equilibrium]:
    """The equilibria within the states' bounds, stable or not, for one parameter set.

    The search is numerical and needs no guess. It is no proof that there are no others.

    >>> for equilibrium in equilibria(je.models.sis, {"beta": 0.5, "gamma": 0.1, "N": 100}):
    ...     print(equilibrium)
    Equilibrium(S=100, I=0; disease-free, unstable node)
    Equilibrium(S=20, I=80; stable node)

    Args:
        model: A `Model` whose equations do not change in time, and that has no events.
        params: A mapping from name to constant value, without batch axes.
        y0: Gives the totals of a closed population. Without it, a parameter named `N` does.

    Returns:
        A list of `Equilibrium`, by increasing infection.
    """
    members, block = bind_systems(dynamics_of(model, params), params, y0, "equilibria")
    if not is_eager(block):
        raise TypeError(
            "equilibria returns a list whose length depends on the values, so it cannot run under jit, vmap or grad. "
            "Use endemic_equilibrium or analysis.disease_free_state there."
        )
    if members.count != 1:
        raise ValueError(
            f"equilibria takes one parameter set, but params and y0 make a batch of shape {members.shape}. Loop over "
            "the members, or use endemic_equilibrium, which takes batches."
        )
    found, has_continuum = search(block)
    if has_continuum:
        warn(
            "Some equilibria are not isolated but form a continuum, as the disease-free states of a closed SIR model "
            "do. Of those, only the disease-free state that y0 or N singles out is listed."
        )
    return found


def search(block: System) -> tuple[list[Equilibrium], bool]:
    """The equilibria of a block of one member, and whether a continuum of them was met."""
    disease_free = jax.tree.map(lambda leaf: np.asarray(leaf)[0], _disease_free(block))
    system = jax.tree.map(lambda leaf: leaf[0], block)
    structure = system.structure
    equations = equations_of(system)
    is_known = bool(disease_free.is_usable)
    base = np.asarray(disease_free.state if is_known else system.y0, float)
    population = abs(base[~structure.counters]).sum() if is_known else 0.0
    ends = _ends(equations, structure, _starts(structure, base, population))
    on_a_continuum = is_known and not disease_free.is_isolated
    if on_a_continuum:
        ends = ends[ends[:, structure.infected].any(axis=1)]
    roots = _true_roots(system, equations, ends)

    def infection(root: _Root) -> float:
        return float(root.y[structure.infected].sum())

    uncertain = [root for root in roots if root.uncertainty > _MOST_UNCERTAINTY]
    at_threshold = any(0 < infection(root) <= _TRACE * abs(root.y).sum() for root in uncertain)
    has_continuum = any(infection(root) > _TRACE * abs(root.y).sum() for root in uncertain)
    distinct = []
    is_singled_out = is_known and (disease_free.is_isolated or system.has_population)
    if is_singled_out and _true_roots(system, equations, base[None]):
        distinct.append(_Root(base, 0.0, on_a_continuum or at_threshold))
    for root in sorted(roots, key=lambda root: root.uncertainty):
        if root.uncertainty <= _MOST_UNCERTAINTY and not any(_are_same(root, other) for other in distinct):
            distinct.append(root)
    distinct.sort(key=lambda root: (infection(root), tuple(root.y)))
    return [equilibrium_at(system, root.y, root.is_degenerate) for root in distinct], has_continuum or on_a_continuum


def _are_same(root: _Root, other: _Root) -> bool:
    """Within their uncertainties, or 4e-10 of each element."""
    reach = (rounding() ** 0.6 + root.uncertainty) * abs(root.y) + other.uncertainty * abs(other.y)
    return bool((abs(root.y - other.y) <= reach + negligible(root.y)).all())


def equilibrium_at(system: System, y: np.ndarray, is_degenerate: bool = False) -> Equilibrium:
    """The `Equilibrium` of one member at the root `y`."""
    state, ok, flag = jax.device_put((np.asarray(y, float_type()), np.True_, np.bool_(is_degenerate)))
    return Equilibrium(state, _jacobian(system, state), ok, flag, system.dynamics.states, system.structure)


def equations_of(system: System) -> Equations:
    """`System.residual` and its Jacobian, for any number of rows of NumPy states."""
    structure = system.structure
    replaced = structure.is_pivot | structure.counters
    rows = structure.total_rows + np.diag(structure.counters)

    def equations(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, matrix = _fields(system, y)
        return np.where(replaced, (y - system.y0) @ rows.T, residual), np.where(replaced[:, None], rows, matrix)

    return equations


def _fields(system: System, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The field and its Jacobian at each row of `y`."""
    count, size = y.shape
    if not count:
        return np.empty((0, size)), np.empty((0, size, size))
    rows = 256 if size <= _SMALL else 16

    def chunk(states: np.ndarray) -> tuple[Array, Array]:
        return _linearised(system, np.broadcast_to(states, (rows, size)))

    with np.errstate(over="ignore"):
        values, matrices = map_in_chunks(chunk, y.astype(float_type()), rows)
    return values.astype(float, copy=False), matrices.astype(float, copy=False)


@eager_jit
def _disease_free(block: System) -> DiseaseFree:
    found: DiseaseFree = find_disease_free(block, 1)
    return found


@eager_jit
def _linearised(system: System, states: Array) -> tuple[Array, Array]:
    return jax.vmap(system.field)(states), jax.vmap(jax.jacfwd(system.field))(states)


@eager_jit
def _jacobian(system: System, y: Array) -> Array:
    matrix, status = one_sided_jacobian(system.field, y)
    return jnp.where(status == 0, matrix, jnp.nan)


def _starts(structure: Structure, base: np.ndarray, population: float) -> np.ndarray:
    """For each set of strains, levels of infection over thirty decades; and some starts with none."""
    random = np.random.default_rng(0)
    size = len(base)
    count = (512 if size <= _SMALL else 96) // min(len(structure.strains), 2)
    decades = np.concatenate([np.linspace(-5, 0.5, count // 2), np.linspace(-30, 3, count // 2)])
    levels = population * 10**decades if population else np.logspace(-14, 16, count)
    parts = []
    for present in structure.strains:
        scatter = 10 ** (random.uniform(-1, 0, (count, size)) * random.choice([0.5, 3], (count, 1)))
        hosts = np.where(base > 0, base, population / size) if population else levels[:, None]
        parts.append(scatter * np.where(structure.infected, present * levels[:, None] / max(present.sum(), 1), hosts))
    # Other populations than the disease-free one, some with elements missing.
    others = count // 4 if structure.infected.any() else count
    sizes = (population or 1e3) * 10 ** (random.uniform(-8, 8, (others, 1)) * random.uniform(0, 1, (others, 1)))
    kept = (random.uniform(size=(others, size)) < 0.8) & ~structure.infected
    parts.append(kept * sizes * 10 ** random.uniform(-2, 0, (others, size)))
    starts = np.concatenate(parts)
    starts *= np.where(structure.signed, random.choice([-1, 1], starts.shape), 1)
    return np.where(structure.counters, base, starts)


def _ends(equations: Equations, structure: Structure, starts: np.ndarray) -> np.ndarray:
    """Where Newton's method ends. Three starts in four are first made steady at their own level of infection."""
    entry = structure.entry
    if entry.any():
        held = np.flatnonzero(starts[:, entry].any(axis=1) & (np.arange(len(starts)) % 4 > 0))
        starts[held] = steady_states(equations, starts[held], structure.signed, hold=entry, steps=8)
        starts = np.concatenate([starts, bisect(equations, starts[held], structure.signed, entry)])
    return steady_states(equations, starts, structure.signed)


def _true_roots(system: System, equations: Equations, ends: np.ndarray) -> list[_Root]:
    """Those of `ends` that are within bounds and balance to 2e-12 of each equation's gross flux."""
    low, high = system.dynamics.states.flat_bounds
    size = len(low)
    with np.errstate(all="ignore"):
        ends = ends[((ends >= low) & (ends <= high * (1 + rounding() ** 0.5))).all(axis=1)]
        # The equations that totals replaced are checked as well, more loosely.
        replaced = scaled(ends, *_fields(system, ends)).residual[:, system.structure.is_pivot]
        local = scaled(ends, *equations(ends))
        error = abs(local.residual).max(axis=1)
        good = (error < rounding() ** 0.75) & (abs(replaced) < rounding() ** 0.5).all(axis=1)
        roots = ends[good]
        matrix = local.matrix[good]
        # How far a residual a few times the present one could move the root.
        shifts = solve_each(matrix, np.broadcast_to(np.eye(size), matrix.shape))
        shifts *= 4 * (error[good, None, None] + 4 * rounding())
        uncertainty = np.nan_to_num(abs(shifts).sum(axis=2).max(axis=1), nan=np.inf)
        # At a double root the determinant changes sign, or by half of itself, within the uncertainty.
        worst = np.take_along_axis(shifts, abs(shifts).sum(axis=1).argmax(axis=1)[:, None, None], axis=2)[..., 0]
        nearby = roots + local.units[good] * worst * np.minimum(size, 1 / uncertainty)[:, None]
        here = np.linalg.slogdet(matrix)
        there = np.linalg.slogdet(scaled(nearby, *equations(nearby)).matrix)
        is_double = (here.sign != there.sign) | (abs(here.logabsdet - there.logabsdet) > 0.4)
    return [_Root(*root) for root in zip(roots, uncertainty.tolist(), is_double.tolist(), strict=True)]
