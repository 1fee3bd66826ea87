"""Reactions with any stoichiometry, and rate rules, as flows from one state to another."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ..runtime import listed
from ._formula_trees import FormulaTree, apply, number, symbol
from ._sbml_equations import SbmlEquations


class Transfer(NamedTuple):
    """A flow whose rate is a formula. With neither a source nor a target, it only counts."""

    source: str | None
    target: str | None
    rate: FormulaTree
    new: bool | None = None


def transfers_of(equations: SbmlEquations, infected: Collection[str]) -> dict[str, Transfer]:
    """The flows by name. The one that has a reaction's id runs at that reaction's own rate."""
    transfers = {}
    for reaction, changes in equations.reactions.items():
        shares = _shares(changes, infected)
        whole = next((share for share in shares if share.rate.value == 1), Transfer(None, None, number(1)))
        transfers[reaction] = whole._replace(rate=symbol(reaction))
        for share in shares:
            if share is not whole:
                name = f"{reaction}:{share.source or ''}>{share.target or ''}"
                transfers[name] = share._replace(rate=apply("multiply", share.rate, symbol(reaction)))
    for state, rate in equations.rate_rules.items():
        # A net rate does not say which of its terms are new infections.
        transfers[f"d{state}/dt"] = Transfer(None, state, rate, new=False if state in infected else None)
    return transfers


def _shares(changes: Mapping[str, FormulaTree], infected: Collection[str]) -> list[Transfer]:
    """The flows for one unit of a reaction. What it uses up is paired, in order, with what it makes.

    The uninfected go first to the infected, so that S + I -> 2 I is a new infection and E -> 0.3 A + 0.7 I is none.
    """
    numbers = {species: change.value for species, change in changes.items() if change.operator == "number"}
    used = {one: -numbers[one] for one in sorted(numbers, key=lambda one: one in infected) if numbers[one] < 0}
    made = {one: numbers[one] for one in sorted(numbers, key=lambda one: one not in infected) if numbers[one] > 0}
    # Where the infected turn into more or other infected, no one else has been infected.
    new = False if any(_is_loss(changes[species]) for species in changes if species in infected) else None
    shares = []
    for source in used:
        for target in made:
            if share := min(used[source], made[target]):
                shares.append(Transfer(source, target, number(share)))
                used[source] -= share
                made[target] -= share
    shares += [Transfer(source, None, number(rest)) for source, rest in used.items() if rest]
    gains = {target: number(rest) for target, rest in made.items() if rest}
    for species, change in changes.items():
        if species in used or species in made:
            continue
        if _is_loss(change):
            shares.append(Transfer(species, None, apply("negative", change)))
        else:
            gains[species] = change
    return shares + [Transfer(None, one, gain, new if one in infected else None) for one, gain in gains.items()]


def _is_loss(change: FormulaTree) -> bool:
    """Whether the species is on balance a reactant, taking every symbol to be positive."""
    if change.operator == "multiply":
        return _is_loss(change.operands[0])
    if change.operator == "add":
        return all(map(_is_loss, change.operands))
    return change.operator == "number" and change.value < 0


def doubts_about(equations: SbmlEquations, infected: Collection[str]) -> list[str]:
    """A sentence for each way in which the file leaves open what a new infection is."""
    mixed = []
    for reaction, changes in equations.reactions.items():
        kinds = {(species in infected, _is_loss(change)) for species, change in changes.items()}
        if kinds >= {(True, True), (False, True), (True, False)}:
            mixed.append(reaction)
    doubts = []
    if mixed:
        doubts.append(
            f"The reactions {listed(mixed)} use up both infected and uninfected species, and make infected ones. "
            "Print the model to see which of their flows enter the infected states from outside, and so count in R0."
        )
    if ruled := [state for state in infected if state in equations.rate_rules]:
        doubts.append(
            f"The infected states {listed(ruled)} follow rate rules, no part of which counts as new infection in R0. "
            "Write their changes as reactions."
        )
    return doubts
