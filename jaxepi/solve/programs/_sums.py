"""Sums and small matrix products in the forms that a fused loop can hold.

XLA hands matrix products and large reductions to libraries. A call at every stage costs far more than a small model's
arithmetic, and keeps the loop from being fused, so they are written here as arithmetic on slices.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Combine = Callable[[Array, Array], Array]

REDUCTIONS: dict[str, Combine] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
# XLA gives a reduction of this many numbers to a library.
TOO_LARGE_TO_REDUCE = 4096
# XLA splits a reduction that is longer than this into slow windows.
_MOST_TERMS = 32
_TERMS_IN_AN_ITERATION = 8


def shortened(combine: Combine, x: Array, axes: Sequence[int]) -> Array:
    """`x` with slices along `axes` combined, until the rest of its reduction over them is small.

    That rest is best left to XLA, which stores a reduction but computes a sum of slices again for each use.
    """
    for axis in axes:
        while x.shape[axis] > _MOST_TERMS or (x.size >= TOO_LARGE_TO_REDUCE and x.shape[axis] > 1):
            width = max(x.shape[axis] // 8, 1)
            x = _combined(combine, x.shape[axis], width, functools.partial(lax.slice_in_dim, x, axis=axis), axis)
    return x


def _combined(combine: Combine, length: int, width: int, part: Callable[[int, int], Array], axis: int) -> Array:
    """The parts of this `width` combined, followed by what is left over."""
    whole = length // width * width
    total = functools.reduce(combine, (part(start, start + width) for start in range(0, whole, width)))
    return total if whole == length else lax.concatenate([total, part(whole, length)], axis)


def written_out_product(
    dimensions: Any, shape: tuple[int, ...], operands: Sequence[Array], ranks: Sequence[int]
) -> Array:
    """`lax.dot_general`, whose result has the paired axes, then each operand's others, then the lanes if any.

    An operand has a last axis over the lanes if it has more axes than its rank in `ranks`.
    """
    summed, _paired = dimensions
    sizes = [operands[0].shape[axis] for axis in summed[0]]
    terms = math.prod(sizes)

    def products(start: Any, count: int) -> list[Array]:
        """The terms from `start` on, along the first of the summed axes."""
        parts = [
            lax.dynamic_slice_in_dim(x, start, count, own[0], allow_negative_indices=False)
            for x, own in zip(operands, summed, strict=True)
        ]
        return [lax.mul(*_factors(parts, ranks, dimensions, index, shape)) for index in np.ndindex(count, *sizes[1:])]

    if not sizes:
        return lax.mul(*_factors(operands, ranks, dimensions, (), shape))
    # A loop, since XLA would otherwise compute a long sum again inside each operation that uses it.
    count = max(_TERMS_IN_AN_ITERATION * sizes[0] // terms, 1)
    if sizes[0] <= count:
        return functools.reduce(lax.add, products(0, sizes[0]))
    count = min(count, sizes[0] // 2)
    iterations, rest = divmod(sizes[0], count)
    first = functools.reduce(lax.add, products(iterations * count, rest), jnp.zeros(shape, operands[0].dtype))

    def add(iteration: Array, total: Array) -> Array:
        return functools.reduce(lax.add, products(iteration * count, count), total)

    return lax.fori_loop(0, iterations, add, first)


def _factors(
    operands: Sequence[Array], ranks: Sequence[int], dimensions: Any, index: tuple[int, ...], shape: tuple[int, ...]
) -> list[Array]:
    """Each operand at this index of its summed axes, spread to the result's shape."""
    summed, paired = dimensions
    next_axis = len(paired[0])
    factors = []
    for x, rank, own_summed, own_paired in zip(operands, ranks, summed, paired, strict=True):
        others = [axis for axis in range(rank) if axis not in (*own_summed, *own_paired)]
        lanes = list(range(rank, x.ndim))
        for axis, position in zip(own_summed, index, strict=True):
            x = lax.slice_in_dim(x, position, position + 1, axis=axis)
        kept = [*own_paired, *others, *lanes]
        term = lax.squeeze(lax.transpose(x, [*own_summed, *kept]), range(len(index)))
        places = [*range(len(own_paired)), *range(next_axis, next_axis + len(others)), *[len(shape) - 1] * len(lanes)]
        factors.append(lax.broadcast_in_dim(term, shape, places))
        next_axis += len(others)
    return factors


def product_by_reduction(dimensions: Any, shape: tuple[int, ...], operands: Sequence[Array]) -> Array:
    """The same for operands without lanes, as one product and one sum, which is quicker to compile and to run."""
    summed, paired = dimensions
    sizes = tuple(operands[0].shape[axis] for axis in summed[0])
    next_axis = len(paired[0])
    factors = []
    for x, own_summed, own_paired in zip(operands, summed, paired, strict=True):
        others = [axis for axis in range(x.ndim) if axis not in (*own_summed, *own_paired)]
        places = [*range(len(own_paired)), *range(next_axis, next_axis + len(others))]
        places += range(len(shape), len(shape) + len(sizes))
        ordered = lax.transpose(x, [*own_paired, *others, *own_summed])
        factors.append(lax.broadcast_in_dim(ordered, shape + sizes, places))
        next_axis += len(others)
    axes = tuple(range(len(shape), len(shape) + len(sizes)))
    return shortened(lax.add, lax.mul(*factors), axes).sum(axes)
