"""Solving a batch whose values can be seen, which lets the host decide what needs compiling."""

import math
from typing import Any

import jax
import numpy as np

from ...runtime import (
    SMALLEST_SHARE,
    STIFF,
    Platform,
    device_of,
    eager_mesh,
    free_devices,
    member_count,
    trimmed,
    usual_size,
    without_mesh,
)
from .._problem import Result
from ..stepping import Plan
from ._batch import padded, programs, run_programs, uses_every_core
from ._threads import solve_in_threads

_run_programs = jax.jit(run_programs, static_argnums=(0, 1))


def solve_eagerly(plan: Plan, platform: Platform, leaves: list[Any]) -> Result:
    """The result, in NumPy arrays from a CPU's threads and otherwise in arrays that stay on their devices."""
    if platform == "cpu" and not plan.adjoint:
        with without_mesh():
            return solve_in_threads(plan._replace(mesh=None), leaves)

    count = member_count(leaves)
    is_large = count >= SMALLEST_SHARE * len(free_devices()) if platform == "gpu" else uses_every_core(plan, leaves)
    plan = plan._replace(mesh=eager_mesh(leaves, use_every_device=is_large) if plan.can_be_sharded else None)
    devices = plan.mesh.size if plan.mesh else 1
    share = math.ceil(count / devices)
    size = 1 if count == 1 else devices * (share if platform == "cpu" else usual_size(share))
    with without_mesh(), jax.default_device(device_of(leaves)):
        leaves = padded(plan, list(map(np.asarray, leaves)), size)
        *explicit, implicit = programs(plan, platform, size // devices)
        result = _run_programs(plan, tuple(explicit or [implicit]), leaves)
        if (np.asarray(result.status) == STIFF).any():
            result = _run_programs(plan, (implicit,), leaves, result)
    return jax.tree.map(lambda x: trimmed(x, count), result)
