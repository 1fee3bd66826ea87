"""A function over a batch too large to run at once."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from ..model import Params
from ..runtime import eager_mesh, platform_of, warn
from ._sweep_batch import Batch, Shape
from ._sweep_hosts import check_same_everywhere, failing_together, from_every_host
from ._sweep_results import HeldWarnings, Results

Function = Callable[[dict[str, Any]], Any]

# A year of daily values of four states is 12 kB, so these are about 200 MB on a CPU, and 800 MB on each accelerator.
_CPU_CHUNK = 16384
_CPU_DEVICE_CHUNK = 1024
_ACCELERATOR_CHUNK = 65536


class Swept(NamedTuple):
    """A sweep's result, with what it would warn of."""

    result: Any
    nan_summary: str
    fn_warnings: str


def sweep(
    fn: Function,
    params: Params,
    *,
    chunk: int | None = None,
    progress: bool = True,
    shapes: Mapping[str, Shape] | None = None,
) -> Any:
    """`fn(params)` for a batch of any size, in bounded memory, on every device and every `jax.distributed` process.

    Only the result is ever held whole. What `fn` warns of is summed up in one warning.

    >>> sweep(lambda p: p["beta"] / p["gamma"], {"beta": [[0.2], [0.4]], "gamma": [0.1, 0.2]}, chunk=3).tolist()
    [[2.0, 1.0], [4.0, 2.0]]

    Args:
        fn: A function, in JAX or NumPy, of a dict of parameters whose members lie along one axis. It returns an array,
            or a dict or tuple of arrays, with that axis first.
        params: The parameters. Every axis is a batch axis, except the entries of a schedule and those in `shapes`.
            Functions of `t` and pytrees are passed on as they are.
        chunk: The most members in one call of `fn`.
        progress: Whether to show a bar on a terminal.
        shapes: For each array parameter, the last axes that belong to one member, as in `{"contacts": (16, 16)}`.

    Returns:
        What `fn` returns, in NumPy arrays with the batch axes of `params`.
    """
    swept = run_sweep(fn, params, chunk=chunk, progress=progress, shapes=shapes)
    if swept.nan_summary or swept.fn_warnings:
        cause = swept.fn_warnings or "If fn is jitted, run such a member without jit to be told why."
        warn(f"{swept.nan_summary} {cause}".strip())
    return swept.result


def check_function(fn: Any) -> None:
    if not callable(fn):
        raise TypeError(f"fn is a {type(fn).__name__}. It must be a function that takes a dict of parameters.")


def run_sweep(fn: Function, params: Any, *, chunk: int | None, progress: bool, shapes: Any = None) -> Swept:
    check_function(fn)
    batch = Batch(params, shapes)
    mesh = eager_mesh((), batch.count, is_large=True)
    devices = mesh.size if mesh else 1
    limit = _chunk_limit(chunk, devices)
    check_same_everywhere([str(limit).encode(), *batch.sample()])
    can_split = 1 < devices <= min(limit, batch.count)
    # A jitted function runs where its arguments are, or on the mesh that is set. `simulate` needs no such help.
    spread = can_split and isinstance(fn, jax.stages.Wrapped) and jax.sharding.get_abstract_mesh().empty
    # Accelerators keep a chunk's output only if their shares are equal.
    multiple = devices if spread or (can_split and platform_of() == "gpu") else 1
    rounds, size = _divide(batch.count, limit, jax.process_count(), multiple)

    results = Results(batch.shape, batch.count)
    held = HeldWarnings()
    hidden = None if progress and jax.process_index() == 0 else True  # None: shown on a terminal alone
    with tqdm(total=batch.count, unit=" members", unit_scale=True, leave=False, disable=hidden) as bar:
        for turn in range(rounds):
            first = turn * size * jax.process_count()
            start = first + size * jax.process_index()
            label = f"the chunk of members {start:,} to {start + size - 1:,}"
            with failing_together(), held.holding(label):
                members = batch.members(start, size)
                answer = _call(fn, _split(members, batch, mesh) if mesh and spread else members, label)
                leaves = results.leaves_of(answer, size)
            bar.update(results.store(first, from_every_host(leaves)))
    held.release_foreign()
    return Swept(results.whole(), results.nan_summary(), held.summary())


def _chunk_limit(chunk: Any, devices: int) -> int:
    if chunk is None:
        if platform_of() == "cpu":
            return max(_CPU_CHUNK, _CPU_DEVICE_CHUNK * devices)
        return _ACCELERATOR_CHUNK * devices
    if isinstance(chunk, bool) or not isinstance(chunk, numbers.Real) or not (float(chunk) >= 1 and chunk % 1 == 0):
        raise ValueError(f"chunk is {chunk!r}. Give a whole number of members, at least 1, or None.")
    return int(float(chunk))


def _divide(count: int, limit: int, hosts: int, multiple: int) -> tuple[int, int]:
    """How many chunks each host runs, and their size. All have one size, so that `fn` compiles once."""
    rounds = max(1, -(-count // (limit // multiple * multiple * hosts)))
    return rounds, -(-count // (rounds * hosts * multiple)) * multiple


def _split(members: dict[str, Any], batch: Batch, mesh: jax.sharding.Mesh) -> dict[str, Any]:
    split = jax.NamedSharding(mesh, jax.P(mesh.axis_names))

    def place(varies: bool, array: np.ndarray) -> Any:
        return jax.device_put(array, split) if varies else array

    return members | {name: jax.tree.map(place, varies, members[name]) for name, varies in batch.varies().items()}


def _call(fn: Function, members: dict[str, Any], label: str) -> Any:
    try:
        return fn(members)
    except Exception as error:
        error.add_note(
            f"sweep gave fn {label}, flattened to one axis: an index above counts from the chunk's start. For an "
            "array-shaped parameter, see sweep's option shapes; for lack of memory, its option chunk."
        )
        raise
