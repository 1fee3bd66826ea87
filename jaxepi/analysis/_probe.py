"""A model's rates at made-up states, parameters and times, from which its structure is read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model import Dynamics, ParameterTree, Rates, Route, is_schedule
from ..numerics import AnyArray
from ..runtime import eager_jit, float_type, is_traced

# Every evaluation has this many rows, so that a model compiles once.
_ROWS = 256
# With more parameters and states than this, running the probes takes longer than compiling them.
_LARGE = 1000
_ZERO = -1
_ONE = -2
# Any two numbers in this range could be fractions of one whole.
_ORDINARY = (0.2, 0.45)
# The sizes given to the elements that are present: fractions, and counts.
_LEVELS = (0.1, 0.7, 1e3, 1e6)
# A rate that changes in time may be zero for much of it, so such a model is tried this many times as often.
_TIMES = 8
# The traces that stand in for empty states give rates far below this.
_NEGLIGIBLE = 1e-25

Pattern = tuple[int, ...]


class Probed(NamedTuple):
    """A model, with the parameters that are pytrees. Every leaf can be seen."""

    dynamics: Dynamics
    trees: dict[str, ParameterTree]

    @classmethod
    def of(cls, dynamics: Dynamics, params: Mapping[str, Any]) -> "Probed":
        """Values are made up for the pytrees in the bound `params`, and for traced arrays in the model itself."""
        random = np.random.default_rng(0)

        def made_up(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
            return random.uniform(*_ORDINARY, shape).astype(dtype)

        def constant(leaf: AnyArray) -> np.ndarray:
            return made_up(leaf.shape, leaf.dtype) if is_traced(leaf) else np.asarray(leaf)

        def weight(leaf: AnyArray) -> np.ndarray:
            return (
                made_up(leaf.shape[1:], leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else constant(leaf[0])
            )

        trees = {name: value for name, value in params.items() if isinstance(value, ParameterTree)}
        return cls(jax.tree.map(constant, dynamics), jax.tree.map(weight, trees))


def pattern_of(dynamics: Dynamics, params: Mapping[str, Any]) -> Pattern:
    """A label for each parameter element: it is 0, or 1, or equal to those with the same label, in every member.

    Such coincidences can close a population (no deaths, or births that equal deaths). Traced values have none.
    """
    labels: list[int] = []
    seen: dict[float, int] = {0.0: _ZERO, 1.0: _ONE}
    for name, shape in dynamics.params.shapes.items():
        value = params[name]
        own = range(len(labels), len(labels) + int(np.prod(shape)))
        if is_schedule(value) or isinstance(value, ParameterTree) or is_traced(value) or not len(value):
            labels += own
            continue
        value = value.reshape(len(value), -1)
        are_shared = (value == value[:1]).all(axis=0).tolist()
        for label, first, is_shared in zip(own, value[0].tolist(), are_shared, strict=True):
            labels.append(seen.setdefault(first, label) if is_shared else label)
    return tuple(labels)


def undeclared_inflows(dynamics: Dynamics) -> list[Route]:
    """The flows from outside that count as new infection only by default."""
    return [r for r in dynamics.routes if r.source is None and r.new is None and r.target in dynamics.infected]


class Probe:
    """Evaluates a model on NumPy arrays, even inside `jit`, with seeded random parameters that fit a pattern."""

    def __init__(self, model: Probed, pattern: Pattern | None = None) -> None:
        self.dynamics = model.dynamics
        self.size = model.dynamics.states.size
        # What a few thousand operations can lose, as a share of their terms.
        self.rounding = float(np.finfo(float_type()).eps ** 0.8)
        self.random = np.random.default_rng(0)
        self._model = model
        self._labels = np.arange(model.dynamics.params.size) if pattern is None else np.array(pattern, int)
        self._levels = np.tile(_LEVELS, _TIMES if model.dynamics.reads_time else 1)
        self._trial_params = self.params(len(self._levels))

    def params(self, count: int, *, wide: bool = False) -> np.ndarray:
        """Rows of parameters within their bounds, each followed by a time. `wide` ones run from 0.01 to 10."""
        low, high = self.dynamics.params.flat_bounds.reshape(2, -1)
        unit = self.random.uniform(size=(count, len(low)))
        values = 10 ** (3 * unit - 2) if wide else _ORDINARY[0] + np.ptp(_ORDINARY) * unit
        start = np.where(np.isfinite(low), low, np.minimum(high, 1) - 1)
        width = np.where(np.isfinite(high), high - start, 1 + abs(start))
        values = np.where((low < values) & (values < high), values, start + width * unit)
        values = np.select([self._labels == _ZERO, self._labels == _ONE], [0, 1], values[:, self._labels.clip(0)])
        # Fractions of a year, or days over some years.
        times = 10 ** self.random.uniform(-1, 3.5, (count, 1))
        return np.concatenate([values, times], axis=1)

    def states(self, count: int) -> np.ndarray:
        """Rows of positive states, each row on a scale of its own from 1e-3 to 1e8."""
        return 10 ** (self.random.uniform(-3, 8, (count, 1)) + self.random.uniform(-1, 0, (count, self.size)))

    def derivatives(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The derivatives at `states`. Leading axes broadcast against those of `params`."""
        return self._evaluate(states, params)[..., : self.size]

    def inflows(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The total of each of the `undeclared_inflows`."""
        return self._evaluate(states, params)[..., self.size :]

    def with_only(self, present: np.ndarray, background: np.ndarray, *, inflows: bool = False) -> np.ndarray:
        """Derivatives, or inflows, of shape (trial, case, element), where each row of `present` is a case.

        A trace of the elements in `background` keeps populations above zero.
        """
        trace = np.finfo(float_type()).tiny ** 0.5
        states = np.where(np.atleast_2d(present), self._levels[:, None, None], trace * background)
        return (self.inflows if inflows else self.derivatives)(states, self._trial_params[:, None])

    def receiving_states(self) -> list[str]:
        """The states for which the model gives new infections."""

        def new_infections(y: jax.Array, row: jax.Array) -> dict[str, jax.Array]:
            return _rates_at(self._model, y, row).new_infections

        return list(jax.eval_shape(new_infections, np.zeros(self.size), self._trial_params[0]))

    def exceeds(self, more: list[np.ndarray], less: list[np.ndarray]) -> np.ndarray:
        """Where the sum of `more` exceeds the sum of `less` by more than rounding."""
        with np.errstate(invalid="ignore"):
            noise = self.rounding * sum(abs(term) for term in more + less) + _NEGLIGIBLE
            return np.asarray(sum(more) - sum(less) > noise)

    def differs(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.asarray(self.exceeds([one], [other]) | self.exceeds([other], [one]))

    def _evaluate(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(states.shape[:-1], params.shape[:-1])
        states = np.broadcast_to(states, shape + states.shape[-1:])
        params = np.broadcast_to(params, shape + params.shape[-1:])
        count = int(np.prod(shape))
        rates = _quick_to_run if params.shape[-1] + self.size > _LARGE else _quick_to_compile
        parts = []
        # Rows are drawn from the broadcast arrays as they are needed: a matrix parameter for each would fill memory.
        with jax.core.eval_context():
            for first in range(0, count, _ROWS):
                rows = np.unravel_index(np.arange(first, first + _ROWS) % count, shape)
                arguments = (values[rows].astype(float_type(), copy=False) for values in (states, params))
                parts.append(np.asarray(rates(self._model, *arguments)))
        return np.concatenate(parts)[:count].reshape(*shape, -1)


def _rates_at(model: Probed, y: jax.Array, row: jax.Array) -> Rates:
    return model.dynamics.rates(row[-1], y, model.dynamics.params.split(row[:-1]) | model.trees)


def _rates(model: Probed, states: jax.Array, params: jax.Array) -> jax.Array:
    dynamics = model.dynamics

    def one(y: jax.Array, row: jax.Array) -> jax.Array:
        rates = _rates_at(model, y, row)
        inflows = [rates.flows[route.name].sum()[None] for route in undeclared_inflows(dynamics)]
        return jnp.concatenate([dynamics.states.join(rates.derivatives), *inflows])

    return jax.vmap(one)(states, params)


_quick_to_compile = eager_jit(_rates)
_quick_to_run = eager_jit(_rates, effort="most")
