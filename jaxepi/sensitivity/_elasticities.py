"""Local sensitivity, by automatic differentiation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..model import LabelMatcher, Params, Times, as_floats, as_mapping, axes_of, batch_shape, common_shape
from ..runtime import NotebookView, array_module, check_precision, index_text, is_traced, listed, warn
from ..solve import Function, Shape, check_function, own_shapes
from ._derivatives import flatten_params, scaled_derivatives
from ._indices import draw_indices, table
from ._runs import first_time_only

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 25
# Well above the error of a solver's derivatives, and well below the coupling between groups that would matter.
_INDEPENDENCE_RTOL = 1e-4


class Elasticities(NotebookView, dict[str, Any]):
    """A dict from each parameter's name to its elasticities: the output's axes, then the parameter's own."""

    def __init__(self, values: Any = (), _output: Shape = ()) -> None:
        super().__init__(values)
        self._output = _output

    @property
    def ok(self) -> Any:
        """For each element of the output, whether all its elasticities are finite."""
        xp = array_module(list(self.values()))
        ok = xp.ones(self._output, bool)
        for value in self.values():
            ok &= xp.isfinite(value).all(axis=tuple(range(len(self._output), value.ndim)))
        return ok[()]

    def to_dataframe(self, *, ts: Times | None = None) -> "pd.DataFrame":
        """The elasticities as a table.

        Args:
            ts: The time of each element, if the output is a series.

        Returns:
            A row for each element of each parameter, and for a series each of its times.
        """
        return table({"elasticity": self._by_element()}, ts)

    def plot(self, *, ax: "Axes | None" = None, ts: Times | None = None) -> "Figure":
        """Draw the 25 largest at most: as a tornado, or for a series as lines over time.

        Args:
            ax: The axes to draw on, by default new ones.
            ts: The time of each element, if the output is a series.

        Returns:
            The figure.
        """
        elements = self._by_element()
        largest = set(sorted(elements, key=lambda name: -np.nan_to_num(abs(elements[name])).max())[:_MOST_BARS])
        title = f"The {_MOST_BARS} largest of {len(elements)}" if len(elements) > _MOST_BARS else ""
        elements = {name: value for name, value in elements.items() if name in largest}
        return draw_indices({"elasticity": (elements, None)}, self._output, ts, "elasticity", title, ax)

    def _by_element(self) -> dict[str, np.ndarray]:
        """With a name for each element of an array-shaped parameter."""
        return {
            f"{name}{index_text(index)}": np.asarray(value)[(..., *index)]
            for name, value in self.items()
            for index in np.ndindex(value.shape[len(self._output) :])
        }

    def _notebook_text(self) -> str:
        return ""

    def __repr__(self) -> str:
        return repr({name: float(x) if isinstance(x, np.floating) else x for name, x in self.items()})


def _flattened(found: Elasticities) -> tuple[list[Any], Any]:
    return list(found.values()), (tuple(found), found._output)


jax.tree_util.register_pytree_node(
    Elasticities, _flattened, lambda static, values: Elasticities(zip(static[0], values, strict=True), static[1])
)


def elasticities(fn: Function, params: Params, *, shapes: Mapping[str, Shape] | None = None) -> Elasticities:
    """The relative change in `fn` for a relative change in each parameter, (x / f) df/dx, from exact derivatives.

    >>> e = elasticities(lambda p: p["beta"] / p["gamma"] ** 2, {"beta": 0.5, "gamma": 0.2})
    >>> print(f"{e['beta']:.1f} {e['gamma']:.1f}")
    1.0 -2.0

    Args:
        fn: Takes a dict like `params`, is written in JAX, and returns one array.
        params: The values at which to differentiate. An array is a batch if the output starts with its axes.
            Otherwise it is array-shaped, like a contact matrix. A `piecewise` or an `interpolated` gives two results,
            "name.times" and "name.values". A pytree gives one for each of its arrays, as in "net.layers[0].weight".
        shapes: The axes that belong to one member, for an array that could be read either way; as in `sweep`.

    Returns:
        A dict by name. Each entry has the axes of the output, then the parameter's own. It is NaN where `fn` is 0.
    """
    check_function(fn)
    check_precision()
    given = as_mapping(params, "params")
    values, declared, rebuild = flatten_params(given, own_shapes(shapes, given))

    def of_arrays(arrays: Mapping[str, Any]) -> Any:
        return fn(rebuild(arrays))

    # A plain call gives the clear errors and warnings that a differentiated one cannot.
    output = of_arrays(values)
    if isinstance(output, tuple | Mapping):
        raise TypeError(f"fn must return one array, not a {type(output).__name__}. Stack several along a last axis.")
    output = as_floats(output, "fn's result")
    own, batch = _split_axes(values, declared, output.shape)
    if any(map(axes_of, given.values())):
        # Only now is it known which labels are a batch's.
        return elasticities(fn, LabelMatcher().params(given, own), shapes=shapes)
    guessed = [name for name, value in values.items() if name not in declared and not own[name] and value.size > 1]
    if guessed and not is_traced(output):
        _check_independent(of_arrays, values, guessed, batch, output)

    derivatives = scaled_derivatives(of_arrays, values, values, own, batch, output.shape[len(batch) :])
    xp = array_module((derivatives, output))
    result = Elasticities(_output=output.shape)
    for name in values:
        level = output.reshape(output.shape + (1,) * len(own[name]))
        ratio = xp.asarray(derivatives[name]) / xp.where(level == 0, 1, level)
        result[name] = xp.where(level == 0, np.nan, ratio)[()]
    if xp is np:
        _warn_where_undefined(result, output, len(batch))
    return result


def _split_axes(
    values: Mapping[str, Any], declared: Mapping[str, Shape], output: Shape
) -> tuple[dict[str, Shape], Shape]:
    """Each array's own shape, and the batch axes, which lead the output."""
    batches = {name: batch_shape(values[name], shape, f"params[{name!r}]") for name, shape in declared.items()}
    others = {name: value.shape for name, value in values.items() if name not in declared}

    def leads(*shapes: Shape) -> bool:
        try:
            batch = np.broadcast_shapes(*batches.values(), *shapes)
        except ValueError:
            return False
        return output[: len(batch)] == batch

    if not leads():
        batch = common_shape({f"params[{name!r}]": shape for name, shape in batches.items()})
        raise ValueError(f"fn's result has shape {output}, which does not start with the batch axes {batch} of params.")
    all_lead = leads(*others.values())
    for name, shape in others.items():
        if all_lead or leads(shape):
            batches[name] = shape
    own = {name: value.shape[len(batches.get(name, ())) :] for name, value in values.items()}
    return own, np.broadcast_shapes(*batches.values())


def _check_independent(
    fn: Function, values: Mapping[str, Any], names: list[str], batch: Shape, output: np.ndarray
) -> None:
    """An array that only looks like a batch, such as a rate for each age group, would give sums of elasticities.

    So move each one evenly, and by random weights. In a batch, each member's result feels its own weight alone.
    """
    rng = np.random.default_rng(0)
    weights = {name: rng.uniform(1, 2, values[name].shape) for name in names}

    def moved(moves: dict[str, Any]) -> Any:
        factors = {name: 1 + moves[name][0] + moves[name][1] * weights[name] for name in names}
        return fn({**values, **{name: values[name] * factors[name] for name in names}})

    at_rest = dict.fromkeys(names, np.zeros(2))
    pairs = dict.fromkeys(names, (2,))
    derivatives = scaled_derivatives(moved, at_rest, dict.fromkeys(names, 1.0), pairs, (), output.shape)
    for name in names:
        even, weighted = np.moveaxis(np.asarray(derivatives[name]), -1, 0)
        expected = (even.T * np.broadcast_to(weights[name], batch).T).T
        with np.errstate(invalid="ignore"):
            differs = abs(weighted - expected) > _INDEPENDENCE_RTOL * (abs(expected) + abs(output))
        if differs.any():
            shape = values[name].shape
            raise ValueError(
                f"params[{name!r}] has shape {shape}, like the start of fn's result, but is not a batch: its "
                f"elements affect each other's results. If it is array-shaped, pass shapes={{{name!r}: {shape}}}."
            )


def _warn_where_undefined(result: Elasticities, output: np.ndarray, batch_axes: int) -> None:
    is_zero = output == 0
    if is_zero.any() and not first_time_only(is_zero, batch_axes):
        first = index_text(np.argwhere(is_zero)[0])
        where = f" at {is_zero.sum():,} of its {is_zero.size:,} elements, first at {first}" if is_zero.ndim else ""
        warn(f"fn is 0{where}, so it has no relative change: the elasticities there are NaN.")
    is_usable = np.isfinite(output) & ~is_zero
    names = [name for name, value in result.items() if not np.isfinite(np.asarray(value)[is_usable]).all()]
    if names:
        warn(f"The derivative of fn in {listed(names)} is NaN or infinite, though fn is finite there.")
