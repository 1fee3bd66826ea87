"""The geometric approach to global stability of Li and Muldowney (1996), batched and differentiable."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ...model import Dynamics, InitialState, Model, Params, StateFunction, States, Times, Var, as_floats, check_order
from ...runtime import NotebookView, index_text, map_members
from ...solve import simulate
from ...tracing import Traced
from ._compound import CheckedNorm, Norm, checked_norm, lozinskii, second_compound
from ._functions import StateFunctions, Values, as_array, field, values_of
from ._quantities import at_states, for_each

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class LiMuldowney(NotebookView):
    """The mean Lozinskii measure along solutions.

    Attributes:
        ts: The times.
        running: The mean of the measure from `ts[0]` to each of `ts`.
        ok: Whether each member was solved. One that was not is NaN.
    """

    ts: Float[Array, " time"]
    running: Float[Array, "*batch time"]
    ok: Bool[Array, "*batch"]

    @property
    def average(self) -> Float[Array, "*batch"]:
        """The mean over the whole of `ts`."""
        return self.running[..., -1]

    def to_dataframe(self) -> "pd.DataFrame":
        """The running means as a table.

        Returns:
            A row for each time, and a column for each member.
        """
        import pandas as pd

        columns = [f"running{index_text(index)}" for index in np.ndindex(self.ok.shape)]
        values = np.asarray(self.running).reshape(-1, len(self.ts)).T
        return pd.DataFrame(values, pd.Index(np.asarray(self.ts), name="time"), columns)

    def _notebook_text(self) -> str:
        return "The running mean of the Lozinskii measure"


def li_muldowney_matrix(
    model: Model, params: Params, y: States, *, P: StateFunction | None = None
) -> Float[Array, "*batch pairs pairs"]:
    """`P' P^-1 + P J2 P^-1`, where `J2` is the second additive compound of the Jacobian.

    Args:
        model: A model without events, whose equations do not read the time.
        params: Constant parameters, with any batch axes.
        y: The states at which to evaluate it, in any form that `y0` takes.
        P: A function of `(y, p)` that returns an invertible matrix, or its diagonal, with a row for each pair of
            states. `P'` is its derivative along solutions. By default it is the identity, and the result is `J2`.

    Returns:
        The matrix for each member, with its rows and columns in the order of `second_compound`.
    """
    functions = StateFunctions.of_autonomous(model, params, "li_muldowney_matrix")
    return at_states(_CompoundSystem.matrix, _CompoundSystem.of(functions, P), functions, y)


def li_muldowney(
    model: Model,
    params: Params,
    y0: InitialState,
    ts: Times,
    *,
    P: StateFunction | None = None,
    norm: Norm = math.inf,
    t0: float | None = None,
    rtol: float = 1e-8,
    max_steps: int | None = None,
) -> LiMuldowney:
    """The mean Lozinskii measure of `li_muldowney_matrix` along the solutions from `y0`.

    The criterion of Li and Muldowney needs this mean to be negative in the long run, for every start in an absorbing
    set.

    Args:
        model: A model without events, whose equations do not read the time.
        params: Constant parameters, with any batch axes.
        y0: The states to start from, at which `P` must be invertible.
        ts: Two or more times. The measure is integrated with the solution, so they may be coarse.
        P: As in `li_muldowney_matrix`.
        norm: As in `lozinskii`.
        t0: The time of `y0`. One before `ts[0]` leaves the transient out.
        rtol: The solver's relative tolerance.
        max_steps: The steps that a member may take.

    Returns:
        The running mean for each member, whose last value is `average`.
    """
    functions = StateFunctions.of_autonomous(model, params, "li_muldowney")
    system = _CompoundSystem.of(functions, P)
    checked = checked_norm(norm, math.comb(functions.dynamics.states.size, 2))
    times = as_floats(ts, "ts")
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"ts has shape {times.shape}, but a mean over time needs two or more times, in one dimension.")
    check_order(times, "ts", strict=True)
    members = functions.bind(y0)
    if members.y0 is None:
        raise TypeError("y0 is None. Give the states to start from.")

    extended, integral = _with_integral(functions, system, checked)
    start = {name: members.unflatten(for_each(value, members.count)) for name, value in members.y0.items()}
    numbers = {name: functions.params[name] for name in extended.params}
    solution = simulate(extended, numbers, start, times, t0=t0, rtol=rtol, max_steps=max_steps)
    first = _measure(system, checked, values_of(members), solution.ys[..., 0, :-1])
    return LiMuldowney(jnp.array(times), _running_mean(solution[integral], times, first), solution.ok)


class _CompoundSystem(NamedTuple):
    """The second compound of a model's linearisation, in the coordinates that `P` gives."""

    dynamics: Dynamics
    P: Traced | None

    @classmethod
    def of(cls, functions: StateFunctions, P: StateFunction | None) -> "_CompoundSystem":
        size = functions.dynamics.states.size
        if size < 2:
            raise ValueError("The model has one state, but a second compound needs two or more.")
        pairs = math.comb(size, 2)

        def convert(value: ArrayLike) -> Array:
            array = as_array(value, "P").astype(float)
            if array.shape not in ((pairs,), (pairs, pairs)):
                raise ValueError(
                    f"P returns shape {array.shape}, but {size} states make {pairs} pairs. Return a {pairs} by {pairs} "
                    "matrix, or its diagonal."
                )
            return array

        return cls(functions.dynamics, None if P is None else functions.array(P, "P", convert))

    def matrix(self, y: Array, values: Values) -> Array:
        dynamics, scaling = self
        compound = second_compound(jax.jacfwd(lambda x: field(dynamics, x, values))(y))
        if scaling is None:
            return compound
        P, P_rate = jax.jvp(lambda x: scaling(x, values), (y,), (field(dynamics, y, values),))
        if P.ndim == 1:
            return jnp.diag(P_rate / P) + compound * (P[:, None] / P[None, :])
        return jnp.linalg.solve(P.T, (P_rate + P @ compound).T).T


def _with_integral(functions: StateFunctions, system: _CompoundSystem, norm: CheckedNorm) -> tuple[Model, str]:
    """The model with one more state, the integral of the measure, and its pytrees built in; and that state's name."""
    states = system.dynamics.states
    integral = "integral_of_measure"
    while integral in states.names:
        integral += "_"

    def with_measure(t: Array, y: Any, p: Any) -> Array:
        flat = states.join(y._asdict())
        values = p._asdict() | functions.trees
        measure = lozinskii(system.matrix(flat, values), norm=norm)
        return jnp.append(field(system.dynamics, flat, values), measure)

    declared = dict(zip(states.names, states.variables, strict=True)) | {integral: Var(bounds=(None, None))}
    params = {name: Var(shape) for name, shape in functions.shapes.items() if name not in functions.trees}
    return Model(with_measure, declared, params), integral


@functools.partial(jax.jit, static_argnums=1)
def _measure(system: _CompoundSystem, norm: CheckedNorm, values: Values, y: Array) -> Array:
    matrices = map_members(lambda member: system.matrix(*member), (y.reshape(-1, y.shape[-1]), values))
    return lozinskii(matrices, norm=norm).reshape(y.shape[:-1])


@jax.jit
def _running_mean(integral: Array, ts: Array, first: Array) -> Array:
    """Over no time at all, the mean is the `first` value of the measure."""
    spans = jnp.broadcast_to(ts[1:] - ts[0], integral[..., 1:].shape)
    return jnp.concatenate([first[..., None], (integral[..., 1:] - integral[..., :1]) / spans], axis=-1)
