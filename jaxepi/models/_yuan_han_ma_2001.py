"""Yuan, Han and Ma (2001), A Kind of Epidemic Model Having Infectious Force in both Latent Period and Infected Period.

The states are fractions of the population.
"""

from jax import Array

from ..model import Flow, Model, NamedValues
from ._common import compartments, deaths, non_negative


def _seir(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """SEIR in which the latent transmit too.

    F  = S (beta1 E + beta2 I)
    S' = mu - mu S - F
    E' = F - (mu + epsilon) E
    I' = epsilon E - (r + mu) I
    R' = r I - mu R

    Yuan, Han and Ma (2001), A Kind of Epidemic Model Having Infectious Force in both Latent Period and Infected Period.
    """
    return {
        "birth": Flow(None, "S", p.mu),
        "infection": Flow("S", "E", y.S * (p.beta1 * y.E + p.beta2 * y.I)),
        "onset": Flow("E", "I", p.epsilon * y.E),
        "recovery": Flow("I", "R", p.r * y.I),
        **deaths(p.mu, y),
    }


def _seirs(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """SEIRS in which the latent transmit too.

    F  = S (beta1 E + beta2 I)
    S' = mu - mu S - F + delta R
    E' = F - (mu + epsilon) E
    I' = epsilon E - (r + mu) I
    R' = r I - (delta + mu) R

    Yuan, Han and Ma (2001), A Kind of Epidemic Model Having Infectious Force in both Latent Period and Infected Period.
    """
    return _seir(t, y, p) | {"waning": Flow("R", "S", p.delta * y.R)}


def _seis(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """SEIS in which the latent transmit too.

    F  = S (beta1 E + beta2 I)
    S' = mu - mu S - F + r I
    E' = F - (mu + epsilon) E
    I' = epsilon E - (r + mu) I

    Yuan, Han and Ma (2001), A Kind of Epidemic Model Having Infectious Force in both Latent Period and Infected Period.
    """
    return _seir(t, y, p) | {"recovery": Flow("I", "S", p.r * y.I)}


_DISEASE = non_negative(
    beta1="transmission by the latent", beta2="transmission by the ill", epsilon="rate of onset", r="recovery rate"
)
_WANING = non_negative(delta="loss of immunity")
_TURNOVER = non_negative(mu="birth and death rate")

seirs_latent = Model.from_flows(
    _seirs, compartments("SEIR"), _DISEASE | _WANING | _TURNOVER, infected=["E", "I"], name="seirs_latent"
)
seir_latent = Model.from_flows(
    _seir, compartments("SEIR"), _DISEASE | _TURNOVER, infected=["E", "I"], name="seir_latent"
)
seis_latent = Model.from_flows(
    _seis, compartments("SEI"), _DISEASE | _TURNOVER, infected=["E", "I"], name="seis_latent"
)
