"""From an SBML document to its equations, after the specifications of Level 2 Version 5 and Level 3 Version 2."""

import math
from collections.abc import Mapping
from typing import Any

from ._document import validate
from ._formula_trees import FormulaTree, apply, number, symbol
from ._mathml import MathReader, described, rate_of
from ._sbml_equations import SbmlEquations, SbmlEvent, amount_of, concentration_of


def given(name: str) -> str:
    """The parameter that overrides the initial value of `name`."""
    return f"given({name})"


def is_given(name: str) -> str:
    """The parameter that is 1 where the override applies, and 0 where the file's value stands."""
    return f"isGiven({name})"


def translate(document: Any, overridden: Mapping[str, bool] | None = None) -> SbmlEquations:
    """The checked equations.

    Each `overridden` id takes its initial value from `given(id)`: always if it maps to True, else where `is_given(id)`.
    """
    validate(document)
    return _Translation(document.getModel(), overridden or {}).finish()


class _Translation:
    def __init__(self, model: Any, overridden: Mapping[str, bool]) -> None:
        self._model = model
        self._overridden = overridden
        self._equations = SbmlEquations(model.getId() or model.getName() or "sbml")
        self._math = MathReader(model)
        rules = list(model.getListOfRules())
        self._assignment_rules = self._formulas([rule for rule in rules if rule.isAssignment()])
        self._rate_rules = self._formulas([rule for rule in rules if rule.isRate()])
        self._initial_assignments = self._formulas(model.getListOfInitialAssignments())
        self._rates = {reaction.getId(): self._kinetic_law(reaction) for reaction in model.getListOfReactions()}
        self._stoichiometries = {one.getId(): self._references(one) for one in model.getListOfReactions()}
        self._add_events()
        self._changed = set(self._rate_rules).union(*(event.assignments for event in self._equations.events))

    def finish(self) -> SbmlEquations:
        for species in self._model.getListOfSpecies():
            self._add_species(species)
        for compartment in self._model.getListOfCompartments():
            self._add_quantity(compartment, compartment.getSize() if compartment.isSetSize() else None)
        for parameter in self._model.getListOfParameters():
            self._add_quantity(parameter, parameter.getValue() if parameter.isSetValue() else None)
        for reaction in self._model.getListOfReactions():
            self._add_reaction(reaction)
        self._equations.rate_rules = self._rate_rules
        self._add_derivatives()
        self._equations.check()
        return self._equations

    def _formulas(self, elements: Any) -> dict[str, FormulaTree]:
        """By the id that each sets. In Level 3 an element without a formula has no effect."""
        formulas = {}
        for element in elements:
            if formula := self._math.read(element):
                is_initial = element.getElementName() == "initialAssignment"
                formulas[element.getSymbol() if is_initial else element.getVariable()] = formula
        return formulas

    def _kinetic_law(self, reaction: Any) -> FormulaTree:
        law = reaction.getKineticLaw()
        local = {}
        for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            name = local[parameter.getId()] = f"{reaction.getId()}.{parameter.getId()}"
            self._equations.titles[name] = parameter.getName()
            if parameter.isSetValue():
                self._set_constant(name, parameter.getValue())
        rate = self._math.read(law, local)
        assert rate is not None
        return rate

    def _references(self, reaction: Any) -> list[tuple[Any, int, FormulaTree | None]]:
        """Each reactant and product, with its sign and, in Level 2, any formula for its stoichiometry."""
        sides = ((reaction.getListOfReactants(), -1), (reaction.getListOfProducts(), 1))
        return [(one, sign, self._math.read(one.getStoichiometryMath())) for side, sign in sides for one in side]

    def _add_events(self) -> None:
        for position, event in enumerate(self._model.getListOfEvents(), 1):
            trigger = self._math.read(event.getTrigger())
            assignments = self._formulas(event.getListOfEventAssignments())
            if trigger is None or not assignments:
                continue
            is_level_3 = event.getLevel() > 2
            self._equations.events.append(
                SbmlEvent(
                    event.getId() or f"event {position}",
                    trigger,
                    assignments,
                    can_fire_at_start=is_level_3 and not event.getTrigger().getInitialValue(),
                    is_persistent=not is_level_3 or event.getTrigger().getPersistent(),
                    uses_trigger_values=event.getUseValuesFromTriggerTime(),
                )
            )

    def _define(self, name: str, formula: FormulaTree) -> None:
        """A definition that holds at all times."""
        self._equations.initial[name] = formula
        self._equations.dynamic[name] = formula

    def _set_constant(self, name: str, value: float) -> None:
        # A model takes only finite parameters.
        if math.isfinite(value):
            self._equations.params[name] = value
        else:
            self._equations.initial[name] = number(value)

    def _set_initial(self, name: str, own: FormulaTree | None, *, can_be_parameter: bool) -> None:
        """Define `name` at time 0. `own` comes from its element's attributes, and anything else takes precedence."""
        if name in self._assignment_rules:
            if name in self._overridden:
                raise ValueError(f"{name!r} is set by an assignment rule, so it cannot be given a value")
            self._define(name, self._assignment_rules[name])
            return
        formula = self._initial_assignments.get(name, own)
        if name in self._overridden:
            self._equations.params[given(name)] = 0.0
            if self._overridden[name]:
                formula = symbol(given(name))
            elif formula is not None:
                self._equations.params[is_given(name)] = 0.0
                formula = apply("piecewise", symbol(given(name)), symbol(is_given(name)), formula)
        if formula is None:
            return
        if can_be_parameter and formula.operator == "number":
            self._set_constant(name, formula.value)
        else:
            self._equations.initial[name] = formula

    def _add_quantity(self, element: Any, value: float | None, *, can_be_parameter: bool = True) -> None:
        """A compartment, a parameter or a stoichiometry. It is a state if a rate rule or an event changes it."""
        name = element.getId()
        self._equations.titles[name] = element.getName()
        if name in self._changed:
            self._equations.states[name] = name
        own = None if value is None else number(value)
        self._set_initial(name, own, can_be_parameter=can_be_parameter and name not in self._changed)

    def _add_species(self, species: Any) -> None:
        equations = self._equations
        name = species.getId()
        compartment = species.getCompartment()
        size = symbol(compartment)
        is_point = self._is_point(compartment)
        is_density = not species.getHasOnlySubstanceUnits() and not is_point
        is_ruled = name in self._assignment_rules or name in self._rate_rules
        is_held = species.getBoundaryCondition() or species.getConstant()
        is_state = name in self._changed or not (is_ruled or is_held)
        equations.titles[name] = species.getName()
        equations.compartments[name] = compartment

        own = None
        if species.isSetInitialAmount():
            own = number(species.getInitialAmount())
            own = apply("divide", own, size) if is_density else own
        elif species.isSetInitialConcentration():
            own = number(species.getInitialConcentration())
            own = own if is_density or is_point else apply("multiply", own, size)
        self._set_initial(name, own, can_be_parameter=not is_state)
        if is_state:
            equations.states[name] = amount_of(name) if is_density and not is_ruled else name

        if not is_density:
            self._define(amount_of(name), symbol(name))
            self._define(concentration_of(name), symbol(name) if is_point else apply("divide", symbol(name), size))
            return
        equations.densities.add(name)
        self._define(concentration_of(name), symbol(name))
        if is_ruled:
            self._define(amount_of(name), apply("multiply", symbol(name), size))
            return
        # It is the amount that reactions change, and that stays as it is when the compartment grows.
        starts_as_amount = species.isSetInitialAmount() and equations.initial.get(name) is own
        amount = number(species.getInitialAmount()) if starts_as_amount else apply("multiply", symbol(name), size)
        equations.initial[amount_of(name)] = amount
        if is_state or compartment in self._changed or compartment in self._assignment_rules:
            equations.dynamic[name] = apply("divide", symbol(amount_of(name)), size)

    def _is_point(self, name: str) -> bool:
        """Whether the compartment has neither dimensions nor a size, so that its species have only amounts."""
        compartment = self._model.getCompartment(name)
        is_sized = compartment.isSetSize() or name in self._initial_assignments or name in self._assignment_rules
        return compartment.getSpatialDimensionsAsDouble() == 0 and not is_sized

    def _add_reaction(self, reaction: Any) -> None:
        name = reaction.getId()
        self._equations.titles[name] = reaction.getName()
        self._define(name, self._rates[name])
        terms: dict[str, list[FormulaTree]] = {}
        for reference, sign, formula in self._stoichiometries[name]:
            stoichiometry = formula or self._stoichiometry(reference, reaction)
            if not self._model.getSpecies(reference.getSpecies()).getBoundaryCondition():
                terms.setdefault(reference.getSpecies(), []).append(_product(number(sign), stoichiometry))
        changes = {species: _product(_sum(own), *self._conversion(species)) for species, own in terms.items()}
        self._equations.reactions[name] = {species: one for species, one in changes.items() if one.value != 0}

    def _stoichiometry(self, reference: Any, reaction: Any) -> FormulaTree:
        name = reference.getId()
        is_set = reference.getLevel() == 2 or reference.isSetStoichiometry()
        value = reference.getStoichiometry() / reference.getDenominator() if is_set else None
        if name:
            self._add_quantity(reference, value, can_be_parameter=False)
            setters = (self._changed, self._assignment_rules, self._initial_assignments, self._overridden)
            if any(name in setter for setter in setters):
                return symbol(name)
        if value is None:
            raise ValueError(f"{reference.getSpecies()!r} has no stoichiometry in {described(reaction)}. Give it one")
        return number(value)

    def _conversion(self, species: str) -> list[FormulaTree]:
        """The factor, if any, from a reaction's extent to the species' amount."""
        factor = self._model.getSpecies(species).getConversionFactor() or self._model.getConversionFactor()
        return [symbol(factor)] if factor else []

    def _add_derivatives(self) -> None:
        """Define what SBML's rateOf gives. SBML leaves it undefined for what an assignment rule sets."""
        equations = self._equations
        gains: dict[str, list[FormulaTree]] = {}
        for reaction, changes in equations.reactions.items():
            for species, change in changes.items():
                gains.setdefault(species, []).append(apply("multiply", change, symbol(reaction)))
        for name in equations.titles:
            if name in self._assignment_rules or name in equations.reactions:
                continue
            rate = self._rate_rules.get(name) or apply("add", *gains.get(name, []))
            if name in equations.densities and name not in self._rate_rules:
                compartment = equations.compartments[name]
                dilution = apply("multiply", symbol(name), symbol(rate_of(compartment)))
                rate = apply("divide", apply("subtract", rate, dilution), symbol(compartment))
            self._define(rate_of(name), rate)


def _sum(terms: list[FormulaTree]) -> FormulaTree:
    """A plain number where it can be one, since a reaction's flows are paired by their numbers."""
    if all(term.operator == "number" for term in terms):
        return number(sum(term.value for term in terms))
    return apply("add", *terms)


def _product(*factors: FormulaTree) -> FormulaTree:
    if all(factor.operator == "number" for factor in factors):
        return number(math.prod(factor.value for factor in factors))
    return apply("multiply", *factors)
