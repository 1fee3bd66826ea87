"""Declarations and flows that the catalogue's models share."""

from jax import Array

from ..model import Flow, NamedValues, Var

_COMPARTMENTS = {"S": "susceptible", "E": "exposed", "I": "infectious", "R": "recovered"}


def compartments(letters: str) -> dict[str, Var]:
    return {letter: Var(doc=_COMPARTMENTS[letter]) for letter in letters}


def non_negative(**docs: str) -> dict[str, Var]:
    return {name: Var(bounds=(0, None), doc=doc) for name, doc in docs.items()}


def fractions(**docs: str) -> dict[str, Var]:
    return {name: Var(bounds=(0, 1), doc=doc) for name, doc in docs.items()}


def deaths(rate: Array, y: NamedValues) -> dict[str, Flow]:
    """Natural deaths from every state, named `death_S`, `death_E` and so on."""
    return {f"death_{state}": Flow(state, None, rate * size) for state, size in y._asdict().items()}
