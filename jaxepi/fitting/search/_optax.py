"""An Optax optimiser run on many points at once, inside the unit box."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from ...runtime import eager_jit, float_type, on_host
from ...solve import Method
from ..problem import Datasets, FitObjective, Loss, Tolerance, loss_value
from ._progress import SearchProgress

# A few steps of Adam with a short memory ignore the gradient's size, which far from the data spans many decades.
WARM_UP = optax.adam(0.03, b1=0.5, b2=0.5)


def run_optax(
    optimizer: optax.GradientTransformation,
    objective: FitObjective,
    points: np.ndarray,
    groups: np.ndarray,
    tolerance: Tolerance,
    *,
    steps: int,
    progress: SearchProgress,
) -> tuple[np.ndarray, np.ndarray]:
    """The best point that each start visits, and its loss. A start that steps to a failure goes back to its best."""
    at = objective.gradients(points, groups, tolerance)
    best_points = points.copy()
    best_values = at.value.copy()
    progress.note(groups, best_values)
    context = (objective.loss, objective.method_for(tolerance), objective.slots)
    datasets = objective.datasets.take(objective.dataset_indices(groups))
    is_counted = ~objective.left_out[datasets.region]
    with objective.placed(), on_host():
        state = _initial_state(optimizer, points.astype(float_type()))
    for _ in range(steps):
        if progress.is_out_of_time():
            break
        with objective.placed(), on_host():
            moved, state = _update(optimizer, context, points, state, at.value, at.gradient, datasets, is_counted)
        moved = np.where(np.isfinite(moved), moved, best_points)
        at = objective.gradients(moved, groups, tolerance)
        is_better = at.value < best_values
        best_points[is_better] = moved[is_better]
        best_values[is_better] = at.value[is_better]
        points = np.where(np.isfinite(at.value)[:, None], moved, best_points)
        progress.step(groups, best_values)
    return best_points, best_values


@functools.partial(eager_jit, static_argnums=0)
def _initial_state(optimizer: optax.GradientTransformation, points: Array) -> optax.OptState:
    return jax.vmap(optimizer.init)(points)


@functools.partial(eager_jit, effort="some", static_argnums=0)
def _update(optimizer: optax.GradientTransformation, context: tuple[Loss, Method, Array], *each: PyTree) -> PyTree:
    loss, method, slots = context

    def update(
        point: Array, state: optax.OptState, value: Array, gradient: Array, datasets: Datasets, is_counted: Array
    ) -> PyTree:
        def value_at(point: Array) -> Array:
            return loss_value(loss, method, jnp.clip(point, 0, 1)[slots], datasets)[0].sum(where=is_counted)

        # Only an optimiser with a line search calls, and so compiles, `value_at`.
        change, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, point, value=value, grad=gradient, value_fn=value_at
        )
        return optax.projections.projection_box(optax.apply_updates(point, change), 0, 1), state

    return jax.vmap(update)(*each)
