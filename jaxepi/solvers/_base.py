"""What our solvers share: Diffrax's interface, around a step on one flat vector."""

import abc
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from ..numerics import horner

# A Python number, or an array without axes.
Scalar: TypeAlias = Any
Vector = Float[Array, " component"]
# The slope, as a function of (t, y).
Field = Callable[[Array, Vector], Vector]
SUCCESSFUL: Any = diffrax.RESULTS.successful


class Step(NamedTuple):
    """The end of a step, the slope there, an estimate of the error, and a `PolynomialInterpolation`'s coefficients."""

    y: Vector
    slope: Vector
    error: Vector
    coefficients: list[Vector]


class PolynomialInterpolation(diffrax.AbstractLocalInterpolation):
    """y0 + (t - t0) (c[0] + c[1] s + c[2] s^2 + ...), where s is the fraction of the step that lies before t.

    The factor t - t0 stands outside, so a step of no length still has the right derivative in time.
    """

    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: PyTree
    coefficients: list[PyTree]

    def evaluate(self, t0: Scalar, t1: Scalar | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(operator.sub, self.evaluate(t1), self.evaluate(t0))
        length = nonzero_length(self.t1 - self.t0)
        # A quotient, which XLA stores, where it would compute a product again for each component.
        fraction = (t0 - self.t0) / length

        def value(first: Array, *coefficients: Array) -> Array:
            return (first + fraction * length * horner(reversed(coefficients), fraction)).astype(first.dtype)

        return jax.tree.map(value, self.y0, *self.coefficients)


def nonzero_length(h: Array) -> Array:
    """`h`, or 1 if it is so short that even a second derivative of a quotient by it could overflow."""
    return jnp.where(jnp.abs(h) < float(jnp.finfo(jnp.result_type(h)).tiny) ** 0.2, 1, h)


class AbstractStepper(diffrax.AbstractAdaptiveSolver):
    """A one-step method for ordinary differential equations. Its `solver_state` is the slope at the start of a step."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = PolynomialInterpolation

    @abc.abstractmethod
    def _flat_step(self, field: Field, t0: Array, t1: Array, y0: Vector, slope: Vector) -> Step:
        """The method itself. The step may have no length, or run a little backwards, to land on a crossing."""

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        """The vector field at `t0` and `y0`."""
        return terms.vf(t0, y0, args)

    def init(self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        """The `solver_state` for a first step from `t0` and `y0`."""
        return _slope(terms, t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: Scalar,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], PyTree, diffrax.RESULTS]:
        """One step from `t0` to `t1`, as `diffrax.AbstractSolver.step` describes it."""
        flat, unflatten = flattened(y0)

        def field(t: Array, y: Vector) -> Vector:
            return flattened(_slope(terms, t, unflatten(y), args))[0]

        t0, t1 = jnp.asarray(t0), jnp.asarray(t1)
        slope = flattened(solver_state)[0]
        if made_jump is not False:
            slope = jnp.where(made_jump, field(t0, flat), slope)
        step = self._flat_step(field, t0, t1, flat, slope)
        dense_info = {"y0": y0, "coefficients": list(map(unflatten, step.coefficients))}
        return unflatten(step.y), unflatten(step.error), dense_info, unflatten(step.slope), SUCCESSFUL


def _slope(terms: diffrax.AbstractTerm, t: Scalar, y: PyTree, args: PyTree) -> PyTree:
    # The control over a unit of time is 1, or -1 where diffeqsolve runs backwards.
    return terms.vf_prod(t, y, args, terms.contr(0.0, 1.0))


def term_of(field: Callable[[Scalar, Vector], Vector]) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda t, y, args: field(t, y))


def flattened(tree: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
    """`ravel_pytree`, which adds nothing to the program if the tree is one vector already."""
    if isinstance(tree, jax.Array) and tree.ndim == 1:
        return tree, lambda vector: vector
    return ravel_pytree(tree)


def weighted(weights: Iterable[Scalar], slopes: Iterable[Vector]) -> Vector:
    return functools.reduce(operator.add, map(operator.mul, weights, slopes))
