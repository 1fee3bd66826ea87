"""Expected values that come from a function, for likelihoods that one model and one solve cannot express."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ...model import as_floats, named_values
from ...observe import Expected, Family, Observed, Regions, as_list
from ...runtime import Status, suggestion
from ...solve import Method
from ._predictor import Values


@dataclasses.dataclass(frozen=True)
class CurveFunction:
    """The function given to `fit_curves`."""

    function: Callable[[Any, Any], Mapping[str, Any]]


class CurveObservations:
    """As much of `Observations` as a fit without a model has."""

    origin = None

    def __init__(self, observed: Observed | Sequence[Observed], params: Mapping[str, Any]) -> None:
        self.series = as_list(observed)
        self.regions = Regions.of(self.series)
        self.params = dict(params)
        self.values = [self.regions.values_of(one) for one in self.series]
        self.own_parameters: dict[str, Any] = {}
        for one in self.series:
            is_plain = one.delay is None and one.weekday is False and isinstance(one.scale, float) and one.scale == 1
            if self.regions.shape or not is_plain or not isinstance(one.of, str) or one.noise._family is None:
                raise ValueError(
                    "fit_curves takes single series with a built-in noise, whose `of` names a result of the function. "
                    "Put any scale, delay or weekday effect in the function."
                )

    def weekday_factors(self, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {}

    def at(self, ts: Any, period: Any = None) -> NoReturn:
        raise ValueError("This is a fit of a function, which gives values only at the data's times. Leave out ts.")


class CurvePredictor(eqx.Module):
    """The `Predictor` of a function. Each series has the name of its mean, and a spread that is a name or numbers."""

    fixed: dict[str, Any]
    spreads: list[Any]
    noises: list[Family]
    function: CurveFunction = eqx.field(static=True)
    names: tuple[tuple[str, str | None, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, function: CurveFunction, series: Sequence[Observed], fixed: Mapping[str, Any]) -> "CurvePredictor":
        spreads = [one._spread for one in series]
        return cls(
            {name: as_floats(value, f"params[{name!r}]") for name, value in fixed.items()},
            [None if own is None or isinstance(own, str) else as_floats(own, "the spread") for own in spreads],
            [one.noise._family for one in series if one.noise._family is not None],
            function,
            tuple(
                (str(one.of), own if isinstance(own, str) else None, len(one._times))
                for one, own in zip(series, spreads, strict=True)
            ),
        )

    @property
    def given_common(self) -> dict[str, Any]:
        return {}

    def params(self, values: Values, region: Int[Array, " member"]) -> dict[str, Any]:
        return {name: value[None] for name, value in self.fixed.items()} | dict(values)

    def expected(self, method: Method, values: Values, region: Int[Array, " member"]) -> tuple[Expected, Array]:
        def for_member(own: Values) -> Expected:
            params = self.fixed | dict(own)
            known = params | dict(self.function.function(named_values(params, reader="The function"), method.rtol))

            def read(name: str, count: int) -> Array:
                if name not in known:
                    raise ValueError(f"The function returns no {name!r}. {suggestion(name, known)}")
                if jnp.shape(known[name]) not in ((), (count,)):
                    raise ValueError(f"{name!r} has shape {jnp.shape(known[name])}. Give one value, or {count}.")
                return jnp.atleast_1d(known[name])

            means = [jnp.broadcast_to(read(mean, count), (count,)) for mean, _, count in self.names]
            spreads = [
                read(name, count) if name else None if numbers is None else jnp.atleast_1d(numbers)
                for (_, name, count), numbers in zip(self.names, self.spreads, strict=True)
            ]
            return Expected(means, spreads)

        expected = jax.vmap(for_member)(dict(values))
        has_failed = jnp.isnan(jnp.concatenate(expected.means, axis=1)).any(1)
        return expected, jnp.where(has_failed, Status.NOT_FINITE.value, Status.OK.value)
