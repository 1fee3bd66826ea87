"""The five textbook models: a closed population of size N, with incidence beta S I / N."""

from jax import Array

from ..model import Flow, FlowsFunction, Model, NamedValues
from ._common import compartments, non_negative

_MEANINGS = {
    "beta": "transmission rate",
    "sigma": "rate of onset",
    "gamma": "recovery rate",
    "omega": "rate of waning",
    "N": "population size",
}


def _sir(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """Lasting immunity.

    S' = -beta S I / N
    I' = beta S I / N - gamma I
    R' = gamma I

    Kermack and McKendrick (1927), A contribution to the mathematical theory of epidemics, Proceedings of the Royal
    Society A 115, 700-721.
    """
    return {
        "infection": Flow("S", "I", p.beta * y.S * y.I / p.N),
        "recovery": Flow("I", "R", p.gamma * y.I),
    }


def _sis(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """No immunity.

    S' = -beta S I / N + gamma I
    I' = beta S I / N - gamma I

    Keeling and Rohani (2008), Modeling Infectious Diseases in Humans and Animals, Princeton University Press.
    """
    return {
        "infection": Flow("S", "I", p.beta * y.S * y.I / p.N),
        "recovery": Flow("I", "S", p.gamma * y.I),
    }


def _sirs(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """Waning immunity.

    S' = -beta S I / N + omega R
    I' = beta S I / N - gamma I
    R' = gamma I - omega R

    Keeling and Rohani (2008), Modeling Infectious Diseases in Humans and Animals, Princeton University Press.
    """
    return _sir(t, y, p) | {"waning": Flow("R", "S", p.omega * y.R)}


def _seir(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """A latent period and lasting immunity.

    S' = -beta S I / N
    E' = beta S I / N - sigma E
    I' = sigma E - gamma I
    R' = gamma I

    Keeling and Rohani (2008), Modeling Infectious Diseases in Humans and Animals, Princeton University Press.
    """
    return {
        "infection": Flow("S", "E", p.beta * y.S * y.I / p.N),
        "onset": Flow("E", "I", p.sigma * y.E),
        "recovery": Flow("I", "R", p.gamma * y.I),
    }


def _seirs(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    """A latent period and waning immunity.

    S' = -beta S I / N + omega R
    E' = beta S I / N - sigma E
    I' = sigma E - gamma I
    R' = gamma I - omega R

    Keeling and Rohani (2008), Modeling Infectious Diseases in Humans and Animals, Princeton University Press.
    """
    return _seir(t, y, p) | {"waning": Flow("R", "S", p.omega * y.R)}


def _textbook(name: str, flows: FlowsFunction, states: str, *params: str) -> Model:
    return Model.from_flows(
        flows,
        compartments(states),
        non_negative(**{param: _MEANINGS[param] for param in params}),
        infected=[state for state in states if state in "EI"],
        name=name,
    )


sir = _textbook("sir", _sir, "SIR", "beta", "gamma", "N")
sis = _textbook("sis", _sis, "SI", "beta", "gamma", "N")
sirs = _textbook("sirs", _sirs, "SIR", "beta", "gamma", "omega", "N")
seir = _textbook("seir", _seir, "SEIR", "beta", "sigma", "gamma", "N")
seirs = _textbook("seirs", _seirs, "SEIR", "beta", "sigma", "gamma", "omega", "N")
