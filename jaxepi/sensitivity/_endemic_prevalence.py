"""How many are infected in the long run, with extinction counted as 0."""

import warnings
from collections.abc import Sequence

from jax import Array
from jaxtyping import Float

from ..analysis import Failure, endemic_states, r0, report
from ..model import InitialState, Model, Params, dynamics_of
from ..runtime import JaxepiWarning, array_module, is_traced, listed

# An R0 this near to 1 is at the threshold, where prevalence is below about this share of the population.
_AT_THRESHOLD = 1e-6


def endemic_prevalence(
    model: Model, params: Params, y0: InitialState | None = None, *, of: str | Sequence[str] | None = None
) -> Float[Array, "*batch"]:
    """The number infected at the endemic equilibrium, or 0 where there is none. It is batched and differentiable.

    Use it with `sobol`, `prcc`, `morris` and `dgsm` over ranges in which the disease may die out. The equilibrium is
    that of `endemic_equilibrium`: the one with most infection, stable or not.

    >>> endemic_prevalence(je.models.sis, {"beta": [0.05, 0.2, 0.5], "gamma": 0.1, "N": 100}).round(9).tolist()
    [0.0, 50.0, 80.0]

    Args:
        model: A model without events, whose equations do not read the time.
        params: Constant parameters, with any batch axes.
        y0: Gives the totals of a closed population; without it, a parameter named `N` does.
        of: The infected states to count, by default all of them. Their elements are added up.

    Returns:
        The number for each member, in the units of the states. A member that fails for any reason but extinction is
        NaN, and an eager call warns why.
    """
    dynamics = dynamics_of(model, params)
    names = dynamics.infected if of is None else tuple(dict.fromkeys([of] if isinstance(of, str) else of))
    if not dynamics.infected:
        raise ValueError("endemic_prevalence needs to know which states are infected. Make the model with infected=.")
    if not names or not set(names) <= set(dynamics.infected):
        raise ValueError(
            f"of is {of!r}, but only infected states are 0 at extinction. Choose from {listed(dynamics.infected)}."
        )
    equilibrium, status = endemic_states(model, params, y0)
    xp = array_module(equilibrium.state)
    state = xp.asarray(equilibrium.state)
    status = xp.asarray(status)
    is_extinct = status == Failure.NO_ENDEMIC_STATE
    # At R0 = 1, which a regular grid can hit exactly, the endemic state is singular because it is the disease-free one.
    is_singular = status == Failure.SINGULAR
    if dynamics.has_new_infections and (is_traced(is_singular) or is_singular.any()):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxepiWarning)  # a member without an R0 stays singular, and is reported
            is_extinct |= is_singular & (abs(xp.asarray(r0(model, params, y0)) - 1) < _AT_THRESHOLD)
    report("The endemic prevalence", xp.where(is_extinct, Failure.NONE, status))
    prevalence = sum(state[..., dynamics.states.slices[name]].sum(axis=-1) for name in names)
    return xp.where(is_extinct, 0.0, prevalence)[()]
