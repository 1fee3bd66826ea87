"""Running a function of one member on a block, with the lanes on the last axis of every array.

`jax.vmap` would do, but it moves the mapped axis to the front whenever operands differ. With the lanes last, every
operation is a vector instruction across them, whatever the model's own shapes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...tracing import (
    CALLS,
    CUSTOM_DERIVATIVES,
    Equation,
    Graph,
    evaluate,
    graph_of,
    needed_equations,
    scan_parts,
    traced_graph,
    variables_of,
)
from ._indexing import is_lookup, plainer
from ._sums import REDUCTIONS, product_by_reduction, shortened, written_out_product

ELEMENTWISE = frozenset(
    """
    abs acos add add_any and asin asinh atan atan2 bitcast_convert_type cbrt ceil clamp convert_element_type copy cos
    cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to log log1p logistic lt lt_to max min
    mul ne neg not one_minus_square or pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()  # noqa: SIM905
)
# These name the axes that they act on, so one more at the end changes nothing.
_INDIFFERENT = frozenset({"argmax", "argmin", "concatenate", "cumsum", "rev", "split", "squeeze", "stack", "unstack"})
# A matrix product with more multiplications than these, with lanes and without, is worth a call to the library.
_LARGEST_WRITTEN_OUT = 2**18
_LARGEST_REDUCED = 2**14
# A shorter concatenation is unrolled by the compiler.
_LONG_CONCATENATION = 32


class Lanes:
    """A block of `count` lanes. Outside `map`, each array's last axis is the lanes, or has length 1 if they share it.

    Inside, a shared array has no such axis. With `writes_out_sums`, see `_sums`.
    """

    def __init__(self, count: int, *, writes_out_sums: bool) -> None:
        self.count = count
        self._writes_out_sums = writes_out_sums

    def map(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function` of each lane of `args`. Nothing differentiates it afterwards, so derivative rules are dropped."""
        members = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), args)
        graph, shapes = traced_graph(function, *members)
        inputs = [leaf[..., 0] if leaf.shape[-1] == 1 else leaf for leaf in jax.tree.leaves(args)]
        outputs = map(self.spread, evaluate(graph, inputs, self.apply), graph.outputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), list(outputs))

    def whole(self, tree: Any) -> Any:
        """A result of `map` as plain arrays."""
        return tree

    def spread(self, value: Any, atom: Any) -> Array:
        """The value of `atom` with an axis over the lanes, whether or not they share it."""
        if _has_lanes(value, atom):
            return value
        shape = atom.aval.shape
        return lax.broadcast_in_dim(jnp.asarray(value, atom.aval.dtype), (*shape, self.count), range(len(shape)))

    def apply(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        name = equation.name
        if name in CALLS or name in CUSTOM_DERIVATIVES:
            return evaluate(equation.graphs[0], inputs, self.apply)
        if function := plainer(equation):
            return evaluate(traced_graph(function, *(atom.aval for atom in equation.inputs))[0], inputs, self.apply)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "while":
            return self._while(equation, inputs)
        has_lanes = list(map(_has_lanes, inputs, equation.inputs))
        if self._writes_out_sums and (results := self._written_out(equation, inputs, any(has_lanes))):
            return results
        is_single = self._writes_out_sums and self.count == 1
        if is_single and name == "concatenate" and equation.outputs[0].aval.size >= _LONG_CONCATENATION:
            return [_in_parts(equation, inputs)]
        if not any(has_lanes):
            return equation.apply(inputs, **_full_precision(equation))
        if name in ELEMENTWISE:
            return self._elementwise(equation, inputs)
        if name in _INDIFFERENT or name in REDUCTIONS:
            return equation.apply(list(map(self.spread, inputs, equation.inputs)))
        return self._rearranged(equation, inputs, has_lanes) or self._by_vmap(equation, inputs, has_lanes)

    def _by_vmap(self, equation: Equation, inputs: list[Any], has_lanes: list[bool]) -> list[Any]:
        axes = [-1 if own else None for own in has_lanes]
        return jax.vmap(lambda own: equation.apply(own, **_full_precision(equation)), (axes,), -1)(inputs)

    def _elementwise(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        output = equation.outputs[0].aval
        shape = (*output.shape, self.count)

        def aligned(value: Any, atom: Any) -> Any:
            rank = len(atom.aval.shape)
            if not _has_lanes(value, atom) and rank == 0 and equation.name not in ("select_n", "clamp", "add_any"):
                return value
            axes = [*range(rank), *[len(shape) - 1] * _has_lanes(value, atom)]
            return value if np.shape(value) == shape else lax.broadcast_in_dim(value, shape, axes)

        return equation.apply(list(map(aligned, inputs, equation.inputs)))

    def _rearranged(self, equation: Equation, inputs: list[Any], has_lanes: list[bool]) -> list[Any] | None:
        """The operations that move elements about, with the lanes left where they are."""
        name, params, x = equation.name, equation.params, inputs[0]
        shape = (*equation.outputs[0].aval.shape, self.count)
        if name == "broadcast_in_dim":
            return [lax.broadcast_in_dim(x, shape, (*params["broadcast_dimensions"], len(shape) - 1))]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(x, shape)]
        if name == "tile":
            return [jnp.tile(x, (*params["reps"], 1))]
        if name == "transpose":
            return [lax.transpose(x, (*params["permutation"], len(shape) - 1))]
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            return [lax.slice(x, (*params["start_indices"], 0), (*params["limit_indices"], self.count), strides)]
        if name == "pad" and not has_lanes[1]:
            return [lax.pad(x, inputs[1], (*params["padding_config"], (0, 0, 0)))]
        if name == "dynamic_slice" and not any(has_lanes[1:]):
            corner = [*inputs[1:], np.zeros((), equation.inputs[1].aval.dtype)]
            return [lax.dynamic_slice(x, corner, shape, allow_negative_indices=False)]
        if name == "gather" and is_lookup(equation) and has_lanes == [False, True]:
            options = {"mode": params["mode"], "wrap_negative_indices": False}
            return [jnp.asarray(x).at[inputs[1][..., 0, :]].get(**options).reshape(shape)]
        if name == "dynamic_update_slice":
            return self._updated(equation, inputs, has_lanes[2:])
        return None

    def _updated(self, equation: Equation, inputs: list[Any], index_has_lanes: list[bool]) -> list[Any] | None:
        whole, part = map(self.spread, inputs[:2], equation.inputs)
        if not any(index_has_lanes):
            corner = [*inputs[2:], np.zeros((), equation.inputs[2].aval.dtype)]
            return [lax.dynamic_update_slice(whole, part, corner, allow_negative_indices=False)]
        if any(size not in (1, full) for size, full in zip(part.shape, whole.shape, strict=True)):
            return None
        # A selection, since each lane's own place would need a scatter, which a fused loop cannot hold.
        is_inside = jnp.ones(whole.shape, bool)
        for axis, index in enumerate(map(self.spread, inputs[2:], equation.inputs[2:])):
            if part.shape[axis] < whole.shape[axis]:
                index = jnp.broadcast_to(jnp.clip(index, 0, whole.shape[axis] - 1), whole.shape)
                is_inside &= lax.broadcasted_iota(index.dtype, whole.shape, axis) == index
        return [jnp.where(is_inside, part, whole)]

    def _written_out(self, equation: Equation, inputs: list[Any], has_lanes: bool) -> list[Any] | None:
        if equation.name not in REDUCTIONS and equation.name != "dot_general":
            return None
        output = equation.outputs[0].aval
        if any(atom.aval.size == 0 or atom.aval.dtype != output.dtype for atom in equation.inputs):
            return None
        if equation.name in REDUCTIONS:
            axes = equation.params["axes"]
            x = shortened(REDUCTIONS[equation.name], jnp.asarray(inputs[0]), axes)
            return [lax.squeeze(x, axes)] if all(x.shape[axis] == 1 for axis in axes) else equation.apply([x])
        dimensions = equation.params["dimension_numbers"]
        shape = output.shape + (self.count,) * has_lanes
        terms = math.prod(equation.inputs[0].aval.shape[axis] for axis in dimensions[0][0])
        operands = list(map(jnp.asarray, inputs))
        products = terms * math.prod(shape)
        if not has_lanes:
            is_small = terms == 1 or products <= _LARGEST_REDUCED
            return [product_by_reduction(dimensions, shape, operands)] if is_small else None
        is_matrix_product = terms > 1 and not all(map(_has_lanes, inputs, equation.inputs))
        if is_matrix_product and products > _LARGEST_WRITTEN_OUT:
            return None
        return [written_out_product(dimensions, shape, operands, [len(atom.aval.shape) for atom in equation.inputs])]

    def _own(self, values: Sequence[Any], atoms: Sequence[Any]) -> list[Any]:
        """What a loop carries: each lane's own copy, unless there is just one lane."""
        if self.count == 1:
            pairs = zip(values, atoms, strict=True)
            return [jnp.asarray(value, atom.aval.dtype).reshape(atom.aval.shape) for value, atom in pairs]
        return list(map(self.spread, values, atoms))

    def _scan(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        (body,) = equation.graphs
        constants, carry, arrays = scan_parts(equation, inputs)
        carried = body.outputs[: len(carry)]

        def iterate(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = evaluate(body, [*constants, *carry, *row], self.apply)
            return own(results[: len(carry)]), results[len(carry) :]

        def own(values: Sequence[Any]) -> list[Any]:
            # A counter stays shared, so that it can still index by slices.
            return [
                value if kept else self._own([value], [atom])[0]
                for value, atom, kept in zip(values, carried, stays_shared, strict=True)
            ]

        stays_shared = [_is_counter(body, len(constants) + i, i, value) for i, value in enumerate(carry)]
        params = equation.params
        carry, stacked = lax.scan(iterate, own(carry), arrays, params["length"], params["reverse"])
        return [*carry, *stacked]

    def _while(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        """Each lane leaves the loop in its own time."""
        condition, body = (graph_of(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
        split = equation.params["cond_nconsts"]
        constants = split + equation.params["body_nconsts"]

        def goes_on(carry: list[Any]) -> Array:
            return self._own(evaluate(condition, [*inputs[:split], *carry], self.apply), condition.outputs)[0]

        def iterate(carry: list[Any]) -> list[Any]:
            results = self._own(evaluate(body, [*inputs[split:constants], *carry], self.apply), body.outputs)
            moves = goes_on(carry)
            return [
                lax.select(jnp.broadcast_to(moves, old.shape), new, old)
                for new, old in zip(results, carry, strict=True)
            ]

        return lax.while_loop(lambda carry: goes_on(carry).any(), iterate, self._own(inputs[constants:], body.outputs))


class MappedLanes(Lanes):
    """By plain `jax.vmap`, for a user's solver, whose step may hold loops and checks that only `vmap` understands."""

    def map(self, function: Callable[..., Any], *args: Any) -> Any:
        axes = jax.tree.map(lambda leaf: None if leaf.shape[-1] == 1 else -1, args)
        args = jax.tree.map(lambda leaf: leaf[..., 0] if leaf.shape[-1] == 1 else leaf, args)
        return jax.vmap(function, axes, -1, axis_size=self.count)(*args)


def _has_lanes(value: Any, atom: Any) -> bool:
    return np.ndim(value) > len(atom.aval.shape)


def _in_parts(equation: Equation, parts: list[Any]) -> Array:
    """A concatenation with a loop for each part. XLA's own has one loop, which branches and is not vectorised."""
    output = equation.outputs[0].aval
    axis = equation.params["dimension"]
    whole = jnp.zeros(output.shape, output.dtype)
    start = 0
    for part in parts:
        whole = lax.dynamic_update_slice_in_dim(whole, part, start, axis, allow_negative_indices=False)
        start += part.shape[axis]
    return whole


def _is_counter(body: Graph, position: int, output: int, first: Any) -> bool:
    """Whether a value that a scan carries starts shared, and depends on nothing but itself."""
    own = body.inputs[position]
    equations = needed_equations(body.equations, [body.outputs[output]])
    used = variables_of([body.outputs[output], *(atom for equation in equations for atom in equation.inputs)])
    return not _has_lanes(first, own) and used & set(body.inputs) <= {own}


def _full_precision(equation: Equation) -> dict[str, Any]:
    """An accelerator multiplies float32 matrices at reduced precision unless told not to, which upsets step control."""
    return {"precision": (lax.Precision.HIGHEST,) * 2} if equation.name == "dot_general" else {}
