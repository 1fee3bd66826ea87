"""Wang, Hong and Yan (2013), The Global Stability of a SEIRS Epidemic Model."""

from jax import Array

from ..model import Flow, Model, NamedValues
from ..numerics import power
from ._common import compartments, deaths, non_negative


def _flows(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """SEIRS in which transmission falls as prevalence rises.

    F  = beta S I / (1 + alpha I^p)
    S' = b - d S - F + gamma R
    E' = F - (d + epsilon) E
    I' = epsilon E - (d + k + d1) I
    R' = k I - (d + gamma) R

    Wang, Hong and Yan (2013), The Global Stability of a SEIRS Epidemic Model.
    """
    S, E, I, R = y
    return {
        "birth": Flow(None, "S", p.b),
        "infection": Flow("S", "E", p.beta * S * I / (1 + p.alpha * power(I, p.p))),
        "onset": Flow("E", "I", p.epsilon * E),
        "recovery": Flow("I", "R", p.k * I),
        "waning": Flow("R", "S", p.gamma * R),
        "disease_death": Flow("I", None, p.d1 * I),
        **deaths(p.d, y),
    }


seirs_nonmonotone = Model.from_flows(
    _flows,
    compartments("SEIR"),
    non_negative(
        b="recruitment, in individuals per unit time",
        d="natural mortality",
        beta="transmission, not divided by the population",
        alpha="strength of behavioural inhibition",
        p="exponent of behavioural inhibition",
        gamma="loss of immunity",
        epsilon="rate of onset",
        k="recovery rate",
        d1="disease mortality",
    ),
    infected=["E", "I"],
    name="seirs_nonmonotone",
)
