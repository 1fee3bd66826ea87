"""Luan and Li (2020), Lyapunov Functions for Higher-Dimensional Epidemiological Models."""

from jax import Array

from ..model import Flow, Model, NamedValues
from ..numerics import power
from ._common import compartments, deaths, fractions, non_negative


def _vertical(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """SIR with vertical transmission.

    S' = gamma N - beta S I / N - p gamma I
    I' = beta S I / N - (delta - p gamma) I

    Susceptibles do not die in this system, so it has no disease-free state and no R0, and S can become negative.

    Luan and Li (2020), Lyapunov Functions for Higher-Dimensional Epidemiological Models, system 1.
    """
    S, I = y
    return {
        "birth": Flow(None, "S", p.gamma * p.N),
        "infection": Flow("S", "I", p.beta * S * I / p.N),
        "vertical_infection": Flow("S", "I", p.p * p.gamma * I),
        "removal": Flow("I", None, p.delta * I),
    }


def _power(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """SEIR with power-law incidence.

    F  = beta I^p S^q
    S' = b - mu S - F
    E' = F - (epsilon + mu) E
    I' = epsilon E - (gamma + mu) I
    R' = gamma I - mu R

    Luan and Li (2020), Lyapunov Functions for Higher-Dimensional Epidemiological Models, system 2 (beta is lambda).
    """
    S, E, I, _ = y
    return {
        "birth": Flow(None, "S", p.b),
        "infection": Flow("S", "E", p.beta * power(I, p.p) * power(S, p.q)),
        "onset": Flow("E", "I", p.epsilon * E),
        "recovery": Flow("I", "R", p.gamma * I),
        **deaths(p.mu, y),
    }


def _quadratic(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """`seir_power` with p = 2 and q = 1, in scaled time and states.

    S' = alpha - alpha S - a I^2 S
    E' = a I^2 S - (alpha + beta) E
    I' = beta E - I

    Luan and Li (2020), Lyapunov Functions for Higher-Dimensional Epidemiological Models, system 3.
    """
    S, E, I = y
    return {
        "birth": Flow(None, "S", p.alpha),
        "infection": Flow("S", "E", p.a * I**2 * S),
        "onset": Flow("E", "I", p.beta * E),
        "removal": Flow("I", None, I),
        "death_S": Flow("S", None, p.alpha * S),
        "death_E": Flow("E", None, p.alpha * E),
    }


sir_vertical = Model.from_flows(
    _vertical,
    compartments("SI"),
    non_negative(beta="transmission", gamma="birth rate", delta="total exit rate of infectives")
    | fractions(p="fraction of infectives' offspring born infected")
    | non_negative(N="a constant population scale"),
    infected=["I"],
    name="sir_vertical",
)
seir_power = Model.from_flows(
    _power,
    compartments("SEIR"),
    non_negative(
        beta="transmission",
        p="exponent of I",
        q="exponent of S",
        b="recruitment, in individuals per unit time",
        mu="natural mortality",
        epsilon="rate of onset",
        gamma="recovery rate",
    ),
    infected=["E", "I"],
    name="seir_power",
)
seir_quadratic = Model.from_flows(
    _quadratic,
    compartments("SEI"),
    non_negative(a="scaled transmission")
    | fractions(alpha="scaled birth and death rate")
    | non_negative(beta="scaled rate of onset"),
    infected=["E", "I"],
    name="seir_quadratic",
)
