"""Running a small model on an accelerator, with each of a member's numbers in an array of its own.

Every operation is then elementwise on arrays of one shape, so XLA makes a whole step into a kernel or two, where
stacked states need dozens. The methods are the same code: this pass takes their small arrays apart.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...tracing import CALLS, CUSTOM_DERIVATIVES, Equation, evaluate, scan_parts, traced_graph, unroll_scan
from ..stepping import Plan, Scheme
from ._indexing import is_lookup, plainer
from ._lanes import ELEMENTWISE, Lanes
from ._sums import REDUCTIONS

# An array of objects, each a constant, a number that all lanes share, or an array over the lanes.
Grid = np.ndarray

# Compiling takes time in proportion to the numbers in a dual and to the model's arithmetic on them. Beyond these, the
# arrays are kept whole, and their kernels have enough work to hide the cost of launching.
_MOST_NUMBERS = 48
_MOST_ARITHMETIC = 2000
# The search for the next crossing ties every switch to every other, so XLA's time and memory grow steeply with them.
_MOST_SWITCHES = 4
_LARGEST_ARRAY = 16 * _MOST_NUMBERS
_LONGEST_SCAN = 16
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
}


def suits_scalars(plan: Plan, scheme: Scheme, dual_size: int) -> bool:
    """The programs for the few members that are left over are not worth the time to compile."""
    model = plan.system.model
    equations = (equation for equation in model.graph.equations if equation.name not in _REARRANGED)
    arithmetic = sum(max(atom.aval.size for atom in (*e.outputs, *e.inputs[-1:])) for e in equations)
    is_small = plan.system.size * dual_size <= _MOST_NUMBERS and model.size <= _MOST_SWITCHES
    return is_small and arithmetic * dual_size <= _MOST_ARITHMETIC and scheme == Scheme() and not plan.adjoint


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Elements:
    """A member's array as it is carried between calls of `map`."""

    items: list[Array]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})


def _is_elements(value: Any) -> bool:
    return isinstance(value, _Elements)


def _is_grid(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_constant(item: Any) -> bool:
    return isinstance(item, np.generic)


def _grid(items: Sequence[Any], shape: tuple[int, ...]) -> Grid:
    grid = np.empty(len(items), object)
    for position, item in enumerate(items):
        grid[position] = item
    return grid.reshape(shape)


class Scalars(Lanes):
    """As `Lanes`, but the results of `map` are in pieces until they are made `whole`."""

    def __init__(self, count: int) -> None:
        super().__init__(count, writes_out_sums=False)
        self._arrays = Lanes(count, writes_out_sums=False)

    def map(self, function: Callable[..., Any], *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args, _is_elements)
        shapes = [
            jax.ShapeDtypeStruct(x.shape, x.items[0].dtype)
            if _is_elements(x)
            else jax.ShapeDtypeStruct(x.shape[:-1], x.dtype)
            for x in leaves
        ]
        graph, results = traced_graph(function, *jax.tree.unflatten(structure, shapes))
        inputs = [_grid(x.items, x.shape) if _is_elements(x) else x[..., 0] if x.shape[-1] == 1 else x for x in leaves]
        outputs = map(self._carried, evaluate(graph, inputs, self.apply), graph.outputs)
        return jax.tree.unflatten(jax.tree.structure(results), list(outputs))

    def whole(self, tree: Any) -> Any:
        def stacked(x: Any) -> Array:
            if not _is_elements(x):
                return x
            # Stacked with the lanes first, as outputs are stored, so that the stacking is part of that kernel.
            return jnp.moveaxis(jnp.stack(x.items, axis=1).reshape(self.count, *x.shape), 0, -1)

        return jax.tree.map(stacked, tree, is_leaf=_is_elements)

    def _carried(self, value: Any, atom: Any) -> Any:
        if not 0 < atom.aval.size <= _LARGEST_ARRAY:
            return self.spread(self._array(value, atom), atom)
        items = [jnp.broadcast_to(item, (self.count,)) for item in self._apart(value, atom).flat]
        return _Elements(items, atom.aval.shape) if atom.aval.shape else items[0]

    def _apart(self, value: Any, atom: Any) -> Grid:
        if _is_grid(value):
            return value
        shape = atom.aval.shape
        if not isinstance(value, jax.core.Tracer):
            return _grid(list(np.asarray(value, atom.aval.dtype).flat), shape)
        if not shape:
            return _grid([value], shape)
        flat = value.reshape(atom.aval.size, *value.shape[len(shape) :])
        return _grid([lax.index_in_dim(flat, position, 0, False) for position in range(len(flat))], shape)

    def _array(self, value: Any, atom: Any) -> Any:
        if not _is_grid(value):
            return value
        if all(map(_is_constant, value.flat)):
            return np.array(list(value.flat), atom.aval.dtype).reshape(value.shape)
        items = jnp.broadcast_arrays(*value.flat)
        return jnp.stack(items).reshape(value.shape + items[0].shape)

    def apply(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        name = equation.name
        if name in CALLS or name in CUSTOM_DERIVATIVES:
            return evaluate(equation.graphs[0], inputs, self.apply)
        if name == "optimization_barrier":
            return self._behind_barrier(list(map(self._apart, inputs, equation.inputs)))
        if function := plainer(equation):
            return evaluate(traced_graph(function, *(atom.aval for atom in equation.inputs))[0], inputs, self.apply)
        is_small = [atom.aval.size <= _LARGEST_ARRAY for atom in (*equation.inputs, *equation.outputs)]
        if name == "scan" and 0 < equation.params["length"] <= _LONGEST_SCAN:
            return self._unrolled(equation, inputs)
        if name == "gather" and is_lookup(equation) and is_small[-1]:
            return [self._looked_up(equation, inputs)]
        if all(is_small) and (name in ELEMENTWISE or name in REDUCTIONS or name in _REARRANGED or name in _OTHERS):
            results = self._on_grids(equation, list(map(self._apart, inputs, equation.inputs)))
            if results is not None:
                return results
        return self._arrays.apply(equation, list(map(self._array, inputs, equation.inputs)))

    def _behind_barrier(self, grids: list[Grid]) -> list[Grid]:
        """A barrier ends a kernel. Without any, XLA computes parts of one step again in the kernels of the next."""
        own = {id(item): item for grid in grids for item in grid.flat if np.ndim(item)}
        stored = dict(zip(own, lax.optimization_barrier(list(own.values())), strict=True))
        return [_grid([stored.get(id(item), item) for item in grid.flat], grid.shape) for grid in grids]

    def _unrolled(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        (body,) = equation.graphs
        pairs = zip(inputs, equation.inputs, strict=True)
        inputs = [self._apart(value, atom) if atom.aval.size <= _LARGEST_ARRAY else value for value, atom in pairs]
        stacked = iter(body.outputs[len(scan_parts(equation, inputs)[1]) :])

        def stack(rows: list[Any]) -> Grid:
            atom = next(stacked)
            return np.stack([self._apart(row, atom) for row in rows])

        run = functools.partial(evaluate, rule=self.apply)
        return unroll_scan(equation, inputs, run, lambda array, index: array[index, ...], stack)

    def _looked_up(self, equation: Equation, inputs: list[Any]) -> Grid:
        table = jnp.asarray(self._array(inputs[0], equation.inputs[0]))
        options = {"mode": equation.params["mode"], "wrap_negative_indices": False}
        lanes = (jnp.arange(self.count, dtype=jnp.int32),) if table.ndim > 1 else ()
        items = [table.at[index, *lanes].get(**options) for index in self._apart(inputs[1], equation.inputs[1]).flat]
        return _grid(items, equation.outputs[0].aval.shape)

    def _on_grids(self, equation: Equation, grids: list[Grid]) -> list[Grid] | None:
        name = equation.name
        shape = equation.outputs[0].aval.shape
        if name in ELEMENTWISE:
            operands = zip(*(np.broadcast_to(grid, shape).flat for grid in grids), strict=True)
            return [_grid([_elementwise(equation, items) for items in operands], shape)]
        if name in REDUCTIONS:
            rows = _rows(grids[0], equation.params["axes"])
            return [_grid([functools.reduce(REDUCTIONS[name], row) for row in rows], shape)] if grids[0].size else None
        result = (_REARRANGED | _OTHERS)[name](equation, *grids)
        return result if result is None or isinstance(result, list) else [result]


def _elementwise(equation: Equation, items: Sequence[Any]) -> Any:
    """Constants are folded, which drops the terms of a tableau that are zero."""
    name = equation.name
    dtype = equation.outputs[0].aval.dtype
    if all(map(_is_constant, items)) and (name in _ON_CONSTANTS or name == "convert_element_type"):
        return np.dtype(dtype).type(_ON_CONSTANTS[name](*items) if name in _ON_CONSTANTS else items[0])
    is_zero = [_is_constant(item) and item == 0 for item in items]
    if name == "mul" and any(is_zero):
        return np.dtype(dtype).type(0)
    if name in ("add", "add_any") and any(is_zero):
        return items[1] if is_zero[0] else items[0]
    if name == "select_n" and _is_constant(items[0]):
        return items[1 + int(items[0])]
    if name in ("select_n", "clamp", "add_any"):
        items = jnp.broadcast_arrays(*items)
    return equation.apply(items)[0]


def _rows(grid: Grid, axes: Sequence[int]) -> Grid:
    """With `axes` flattened into the last of two."""
    length = math.prod(grid.shape[axis] for axis in axes)
    return np.moveaxis(grid, axes, range(-len(axes), 0)).reshape(-1 if grid.size else 0, length)


def _broadcast(equation: Equation, x: Grid) -> Grid:
    shape = equation.params["shape"]
    sizes = dict(zip(equation.params["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(equation: Equation, x: Grid) -> Grid:
    params = equation.params
    box = tuple(map(slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * x.ndim))
    return x[box] if box else x


def _box(whole: Grid, sizes: Sequence[int], corner: Sequence[Grid]) -> tuple[slice, ...] | None:
    if not all(_is_constant(index.item()) for index in corner):
        return None
    starts = [int(np.clip(i.item(), 0, full - size)) for i, full, size in zip(corner, whole.shape, sizes, strict=True)]
    return tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))


def _dynamic_slice(equation: Equation, whole: Grid, *corner: Grid) -> Grid | None:
    box = _box(whole, equation.params["slice_sizes"], corner)
    return None if box is None else whole[box]


def _updated(equation: Equation, whole: Grid, part: Grid, *corner: Grid) -> Grid | None:
    if (box := _box(whole, part.shape, corner)) is None:
        return None
    whole = whole.copy()
    whole[box] = part
    return whole


def _product(equation: Equation, left: Grid, right: Grid) -> Grid:
    summed, paired = equation.params["dimension_numbers"]
    pairs = math.prod(left.shape[axis] for axis in paired[0])

    def as_rows(x: Grid, side: int) -> Grid:
        others = [axis for axis in range(x.ndim) if axis not in (*paired[side], *summed[side])]
        terms = math.prod(x.shape[axis] for axis in summed[side])
        return x.transpose(*paired[side], *others, *summed[side]).reshape(pairs, -1, terms)

    items = [
        functools.reduce(jnp.add, map(jnp.multiply, row, column))
        for rows, columns in zip(as_rows(left, 0), as_rows(right, 1), strict=True)
        for row in rows
        for column in columns
    ]
    return _grid(items, equation.outputs[0].aval.shape)


def _position_of_extreme(equation: Equation, x: Grid) -> Grid:
    beats = jnp.greater if equation.name == "argmax" else jnp.less
    output = equation.outputs[0].aval

    def position(row: Grid) -> Any:
        best = row[0]
        where = output.dtype.type(0)
        for index, item in enumerate(row[1:], 1):
            is_better = beats(item, best)
            best = jnp.where(is_better, item, best)
            where = jnp.where(is_better, output.dtype.type(index), where)
        return where

    return _grid(list(map(position, _rows(x, equation.params["axes"]))), output.shape)


def _iota(equation: Equation) -> Grid:
    params = equation.params
    return _grid(list(np.indices(params["shape"], params["dtype"])[params["dimension"]].flat), params["shape"])


def _reshaped(equation: Equation, x: Grid) -> Grid:
    order = equation.params["dimensions"] if equation.name == "reshape" else None
    return (x if order is None else x.transpose(order)).reshape(equation.outputs[0].aval.shape)


_REARRANGED: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda equation, *parts: np.concatenate(parts, equation.params["dimension"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _updated,
    "reshape": _reshaped,
    "rev": lambda equation, x: np.flip(x, equation.params["dimensions"]),
    "slice": _slice,
    "split": lambda e, x: np.split(x, np.cumsum(e.params["sizes"])[:-1], e.params["axis"]),
    "squeeze": _reshaped,
    "stack": lambda equation, *parts: np.stack(parts, equation.params["axis"]),
    "tile": lambda equation, x: np.tile(x, equation.params["reps"]),
    "transpose": lambda equation, x: x.transpose(equation.params["permutation"]),
    "unstack": lambda e, x: [np.moveaxis(x, e.params["axis"], 0)[i, ...] for i in range(len(e.outputs))],
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "argmax": _position_of_extreme,
    "argmin": _position_of_extreme,
    "dot_general": _product,
    "iota": _iota,
}
