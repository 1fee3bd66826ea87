"""Li, Zhang and Ma (2004): epidemic models with a general contact rate and constant immigration."""

from collections.abc import Callable, Mapping

from jax import Array

from ..model import Declarations, Flow, Model, NamedValues, Var
from ._common import compartments, deaths, fractions, non_negative

_PARAMS = (
    non_negative(A="total inflow, in individuals per unit time")
    | fractions(b="fraction of the inflow that is infected", c="fraction of the inflow that is immune")
    | non_negative(d="natural mortality", alpha="disease mortality", gamma="recovery rate", epsilon="loss of immunity")
)


def sirs_immigration_with(contact: Callable[[Array, NamedValues], Array], params: Declarations) -> Model:
    """The immigration model of Li, Zhang and Ma (2004) with your own contact law `B(N) = contact(N, p)`.

    The paper's results need `B > 0`, `B' <= 0` and `(N B)' >= 0`, which are not checked.

    >>> law = lambda N, p: p.beta / (1 + p.h * N + (1 + 2 * p.h * N) ** 0.5)
    >>> sirs_immigration_with(law, ["beta", "h"]).params
    ('A', 'b', 'c', 'd', 'alpha', 'gamma', 'epsilon', 'beta', 'h')

    Args:
        contact: A function of the population `N` and the parameters `p`, written with `jax.numpy`.
        params: The law's parameters, as a list of names or a mapping from name to `Var`. They follow the model's own.

    Returns:
        A model with the states and flows of `sirs_immigration`.
    """
    if not callable(contact) or isinstance(params, str):
        raise TypeError("sirs_immigration_with takes a function contact(N, p) and a list of its parameters' names.")
    declared = dict(params) if isinstance(params, Mapping) else {name: Var() for name in params if name not in _PARAMS}
    return _model("sirs_immigration_with", contact, "given by the user", declared)


def _model(name: str, contact: Callable[[Array, NamedValues], Array], law: str, params: dict[str, Var]) -> Model:
    def flows(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
        S, I, R = y
        return {
            "immigration_S": Flow(None, "S", (1 - p.b - p.c) * p.A),
            "immigration_I": Flow(None, "I", p.b * p.A),
            "immigration_R": Flow(None, "R", p.c * p.A),
            "infection": Flow("S", "I", contact(S + I + R, p) * S * I),
            "recovery": Flow("I", "R", p.gamma * I),
            "waning": Flow("R", "S", p.epsilon * R),
            "disease_death": Flow("I", None, p.alpha * I),
            **deaths(p.d, y),
        }

    flows.__doc__ = f"""SIRS with constant immigration and a general contact law.

    N  = S + I + R,  B(N) = {law}
    S' = (1 - b - c) A - B(N) S I - d S + epsilon R
    I' = b A + B(N) S I - (d + gamma + alpha) I
    R' = c A + gamma I - (d + epsilon) R

    Li, Zhang and Ma (2004), Global Analysis of Some Epidemic Models With General Contact Rate and Constant Immigration.
    """
    return Model.from_flows(
        flows,
        compartments("SIR"),
        _PARAMS | params,
        infected=["I"],
        constraints={"b + c <= 1": _inflow_adds_up},
        name=name,
    )


def _inflow_adds_up(p: NamedValues) -> Array:
    return p.b + p.c <= 1


sirs_immigration = _model(
    "sirs_immigration",
    lambda N, p: p.beta / (1 + p.h * N),
    "beta / (1 + h N)",
    non_negative(beta="transmission", h="saturation of contacts; 0 gives bilinear incidence"),
)
sirs_immigration_standard = _model(
    "sirs_immigration_standard", lambda N, p: p.beta / N, "beta / N", non_negative(beta="transmission")
)
