"""Wu and Zhu (2018), Stability analysis of a class of SIRS epidemic model."""

from jax import Array

from ..model import Flow, Model, NamedValues
from ..numerics import power
from ._common import compartments, deaths, non_negative


def _flows(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """SIRS in which transmission falls as prevalence rises.

    F  = beta S I / (1 + alpha I^p)
    S' = b - d S - F + gamma R
    I' = F - (d + mu) I
    R' = mu I - (d + gamma) R

    Wu and Zhu (2018), Stability analysis of a class of SIRS epidemic model. They fix p = 2 and write k for beta.
    """
    S, I, R = y
    return {
        "birth": Flow(None, "S", p.b),
        "infection": Flow("S", "I", p.beta * S * I / (1 + p.alpha * power(I, p.p))),
        "recovery": Flow("I", "R", p.mu * I),
        "waning": Flow("R", "S", p.gamma * R),
        **deaths(p.d, y),
    }


sirs_nonmonotone = Model.from_flows(
    _flows,
    compartments("SIR"),
    non_negative(
        b="recruitment, in individuals per unit time",
        d="natural mortality",
        beta="transmission, not divided by the population",
        alpha="strength of behavioural inhibition",
        gamma="loss of immunity",
        mu="recovery rate",
        p="exponent of behavioural inhibition",
    ),
    infected=["I"],
    name="sirs_nonmonotone",
)
