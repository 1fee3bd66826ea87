"""Evaluating a model with the mode of each switch held."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ....runtime import detach_unless
from ....tracing import (
    KINKS,
    REARRANGEMENTS,
    Equation,
    can_bound,
    is_float,
    is_literal,
    is_smooth,
    needed_equations,
    normal_form,
    plain_form,
    read,
    run_equations,
    traced_graph,
    variables_of,
)
from ._dependence import Dependence, InTime, joined, nonlinearity
from ._switches import Comparison, Switch, description, find_switches

Modes = Float[Array, " element"]
# The values of a graph's variables. Each switch's mode is there too, under the switch itself.
Values = dict[Any, Any]


class Regime(NamedTuple):
    """Which smooth equations hold. `sliding` lists the elements that are held on a threshold, with -1 for none.

    A sliding element's `twins` are others that have the same threshold, spelt in another way. Each is 1 if its argument
    rises with that element's, or -1. Only a model with several switches that can slide has any.
    """

    modes: Modes
    sliding: Int[Array, " slot"]
    twins: Float[Array, "slot element"] | None = None

    @classmethod
    def without_sliding(cls, modes: Any) -> "Regime":
        return cls(modes, jnp.zeros(0, jnp.int32))


class LockedModel:
    """`function(t, states, constants)`, traced for arguments of these shapes, with its switches found.

    The function returns a dict of lists of arrays. The elements of all the switches are numbered in one row.
    """

    def __init__(
        self, function: Callable[..., Any], t: Any, states: list[Any], constants: Any, *, with_kinks_on_states: bool
    ) -> None:
        graph, shapes = traced_graph(function, t, states, constants)
        reads_time = any(atom is graph.inputs[0] for equation in graph.equations for atom in equation.inputs)
        self.graph = normal_form(graph) if reads_time or not all(map(is_smooth, graph.equations)) else graph
        self.outputs = jax.tree.unflatten(jax.tree.structure(shapes), self.graph.outputs)
        self._states = len(states)
        self.switches, self._dependences, self.unlocated = find_switches(
            self.graph, len(states), with_kinks_on_states=with_kinks_on_states
        )
        self._switch_of = {equation.outputs[0]: switch for switch in self.switches for equation in switch.equations}
        kinks = (equation.outputs for equation in self.graph.equations if equation.name in KINKS)
        self.ignores_kinks = not with_kinks_on_states and any(self.dependence_of(kink).on_state for kink in kinks)
        self._maker_of = {output: equation for equation in self.graph.equations for output in equation.outputs}
        self._guards = self._find_guards()
        guarded = [case for guard in self._guards.values() for case in guard.inputs[1:]]
        self._guarded = {e.outputs[0] for e in needed_equations(self.graph.equations, guarded) if self._needs_gate(e)}

        self.size = sum(switch.size for switch in self.switches)
        moving = self._moving_before(self.outputs["rates"])
        self.longest_array = max((var.aval.size for equation in moving for var in equation.outputs), default=0)
        in_rates = self.dependence_of(self.outputs["rates"]).switches
        kinds = [self._kind(switch) for switch in self.switches]
        self.unlocated += ["a condition on t that cannot be bounded"] * kinds.count("unbounded")
        self.is_affine = self._for_elements([kind == "affine" for kind in kinds])
        self.is_curved = self._for_elements([kind == "curved" for kind in kinds])
        self.is_on_state = ~self.is_affine & ~self.is_curved
        self.is_comparison = self._for_elements([isinstance(switch, Comparison) for switch in self.switches])
        self.can_slide = self.is_on_state & self._for_elements(
            [switch.jumps and position in in_rates for position, switch in enumerate(self.switches)]
        )
        self.may_have_twins = sum(part.any() for part in self.split(self.can_slide)) > 1
        self.stops_at_zero = self._for_elements(self._stops_at_zero()) & ~self.can_slide
        if (self.can_slide & self._for_elements(self._tested_for_equality())).any():
            self.unlocated.append("an event that tests a state for equality with a level at which a rate jumps too")
        self.swings_in_time = self.is_on_state & self._for_elements(
            [switch.dependence.in_time > InTime.AFFINE for switch in self.switches]
        )

    def dependence_of(self, atoms: Sequence[Any]) -> Dependence:
        return joined([self._dependences.get(var, Dependence()) for var in variables_of(atoms)])

    def _tested_for_equality(self) -> list[bool]:
        """For each switch: whether a trigger may depend on its being exactly zero."""
        in_triggers = self.dependence_of(self.outputs["triggers"]).switches
        return [
            position in in_triggers and any(equation.name in ("eq", "ne") for equation in switch.equations)
            for position, switch in enumerate(self.switches)
        ]

    def _stops_at_zero(self) -> list[bool]:
        """For each switch: whether it passes through mode 0, so that a trigger such as `t == T` holds for an instant.

        If one needs to, all those of the triggers do, so that `t <= T` still holds at that instant.
        """
        in_triggers = self.dependence_of(self.outputs["triggers"]).switches
        compares = [
            position in in_triggers and isinstance(one, Comparison) for position, one in enumerate(self.switches)
        ]
        is_needed = any(
            len(names := {equation.name for equation in switch.equations} - KINKS) > 1 or names & {"eq", "ne"}
            for switch in itertools.compress(self.switches, compares)
        )
        return [is_needed and one for one in compares]

    def _kind(self, switch: Switch) -> str:
        if switch.dependence.on_state:
            return "state"
        if switch.dependence.in_time == InTime.AFFINE:
            return "affine"
        return "curved" if all(map(can_bound, self._moving_before(switch.operands))) else "unbounded"

    def _moving_before(self, atoms: Sequence[Any]) -> list[Equation]:
        """The equations that lead to these atoms, and whose values change during a step."""
        held = {var for var in self._switch_of if self._maker_of[var].name not in KINKS}
        equations = needed_equations(self.graph.equations, atoms, held)
        return [equation for equation in equations if self.dependence_of(equation.outputs).moves]

    def nonlinearities_before(self, atoms: Sequence[Any]) -> dict[InTime, list[Any]]:
        """The variables that lead to these atoms, by the form in time that their own equations give them."""
        nonlinearities: dict[InTime, list[Any]] = {form: [] for form in InTime}
        for equation in self._moving_before(atoms):
            form = nonlinearity(equation, [self.dependence_of([atom]) for atom in equation.inputs])
            nonlinearities[form] += [var for var in equation.outputs if var.aval.size]
        return nonlinearities

    def beyond_bounds(self, atom: Any) -> list[str]:
        """The operations on the way from t to this atom that interval arithmetic does not know."""
        timed = (e for e in self._moving_before([atom]) if self.dependence_of(e.outputs).in_time > InTime.CONSTANT)
        return [description(equation) for equation in timed if not can_bound(equation)]

    def _for_elements(self, flags: Sequence[bool]) -> Bool[np.ndarray, " element"]:
        return np.repeat(np.array(flags, bool), [switch.size for switch in self.switches])

    def _find_guards(self) -> dict[Any, Equation]:
        """The selections that may be there to keep out a NaN, as in `where(N > 0, I / N, 0)`."""
        selections = (equation for equation in self.graph.equations if equation.name == "select_n")
        return {
            equation.outputs[0]: equation
            for equation in selections
            if is_float(equation.outputs[0]) and self.dependence_of(equation.inputs[1:]).may_be_singular
        }

    def _needs_gate(self, equation: Equation) -> bool:
        shapes = {atom.aval.shape for atom in (*equation.inputs, *equation.outputs)} - {()}
        is_elementwise = len(equation.outputs) == 1 and shapes <= {equation.outputs[0].aval.shape}
        is_nonlinear = equation.name not in REARRANGEMENTS | KINKS | {"add", "sub", "neg", "select_n", "dot_general"}
        is_exposed = self.dependence_of(equation.outputs).may_be_singular
        return is_elementwise and is_nonlinear and is_exposed and is_float(equation.outputs[0])

    def split(self, elements: Any) -> list[Any]:
        """Each switch's part of a row over all elements, in its own shape."""
        ends = np.cumsum([switch.size for switch in self.switches])
        return [elements[end - s.size : end].reshape(s.shape) for s, end in zip(self.switches, ends, strict=True)]

    def holding(self, constants: Any, modes: Modes | None = None) -> Values:
        """The values that stay fixed through a step in these modes."""
        leaves = jax.tree.leaves(constants)
        values = self.graph.constants | dict(zip(self.graph.inputs[1 + self._states :], leaves, strict=True))
        if modes is not None and self.switches:
            for switch, mode in zip(self.switches, self.split(modes), strict=True):
                self._hold(values, switch, mode)
            # Once for the step and not at every stage: looking up a table costs its length in reverse mode.
            self.compute([var for var, one in self._dependences.items() if one.switches and not one.moves], values)
        return values

    def at(self, held: Values, t: Any, states: Sequence[Array]) -> Values:
        return held | dict(zip(self.graph.inputs, [t, *states], strict=False))

    def _hold(self, values: Values, switch: Switch, mode: Array) -> None:
        values[switch] = mode
        for equation in switch.equations:
            if equation.name not in KINKS:
                values[equation.outputs[0]] = switch.held_output(equation, mode)

    def compute(
        self, wanted: Sequence[Any], values: Values, *, for_arguments: bool = False, for_bounds: bool = False
    ) -> list[Any]:
        """The `wanted` atoms, adding what they need to `values`.

        Past the end of its piece, a kink is continued in a straight line `for_arguments`, so that they stay smooth.
        In the rates it keeps its true value, which may be there to avoid the root of a negative number.
        `for_bounds` asks as well for operations that interval arithmetic knows.
        """
        rule = functools.partial(self._apply, values, for_arguments or for_bounds, for_bounds)
        run_equations(needed_equations(self.graph.equations, wanted, values), values, rule)
        return [read(values, atom) for atom in wanted]

    def _apply(
        self, values: Values, for_arguments: bool, for_bounds: bool, equation: Equation, inputs: list[Any]
    ) -> list[Any]:
        output = equation.outputs[0] if equation.outputs else None
        if output in self._switch_of:
            straight = self._straight_kink(equation, inputs, values)
            return [straight if for_arguments else with_value_of(equation.apply(inputs)[0], straight)]
        if for_arguments and equation.name == "stop_gradient":
            return inputs
        if for_arguments and (for_bounds or not self.dependence_of(equation.outputs).on_state):
            return plain_form(equation, inputs)
        if output in self._guarded:
            # In reverse mode, the branch that a guard discards would still give 0 times infinity.
            is_finite = jnp.isfinite(equation.apply(lax.stop_gradient(inputs))[0])
            return equation.apply([_gated(is_finite, value, equation) for value in inputs])
        if output in self._guards and self.dependence_of(equation.inputs[1:]).moves:
            return [self._guarded_selection(equation, inputs, values)]
        return equation.apply(inputs)

    def _straight_kink(self, equation: Equation, inputs: list[Any], values: Values) -> Array:
        switch = self._switch_of[equation.outputs[0]]
        assert isinstance(switch, Comparison)
        sign = switch.sign_in(equation, values[switch])
        if equation.name == "abs":
            return jnp.where(sign < 0, -inputs[0], inputs[0])
        sign = sign if equation.name == "max" else -sign
        # A tie goes to the side that moves, so that a derivative passes through maximum(I, 0) at I = 0.
        first_moves = self.dependence_of(equation.inputs[:1]).moves
        return jnp.where(sign >= 0 if first_moves else sign > 0, inputs[0], inputs[1]).astype(
            equation.outputs[0].aval.dtype
        )

    def _guarded_selection(self, equation: Equation, inputs: list[Any], values: Values) -> Array:
        """The held branch, unless it is undefined this far: then the one that the condition itself picks."""
        (held,) = equation.apply(inputs)
        if not self.dependence_of(equation.inputs[:1]).switches:
            return held
        (natural,) = equation.apply([self._unlocked(equation.inputs[0], values), *inputs[1:]])
        return jnp.where(jnp.isfinite(held), held, natural)

    def _unlocked(self, atom: Any, values: Values) -> Any:
        """A condition, with its comparisons made afresh."""
        equation = None if is_literal(atom) or is_float(atom) else self._maker_of.get(atom)
        if equation is None or len(equation.outputs) > 1 or not self.dependence_of([atom]).switches:
            return self.compute([atom], values)[0]
        if atom in self._switch_of and not isinstance(self._switch_of[atom], Comparison):
            return values[atom]
        return equation.apply([self._unlocked(operand, values) for operand in equation.inputs])[0]

    def _operands(self, switch: Switch, values: Values) -> list[Any]:
        return self.compute(switch.operands, values, for_arguments=True)

    def arguments(self, values: Values) -> Float[Array, " element"]:
        return _row([switch.argument(self._operands(switch, values)) for switch in self.switches])

    def gaps(self, values: Values, which: np.ndarray | None = None) -> Float[Array, "2 element"]:
        """How far each argument is above the lower end of its piece, and below the upper. Infinite but for `which`."""
        below = []
        above = []
        is_wanted = self.split(np.ones(self.size, bool) if which is None else which)
        for switch, wanted in zip(self.switches, is_wanted, strict=True):
            if wanted.any():
                operands = self._operands(switch, values)
                low, high = switch.ends(values[switch], operands)
                argument = switch.argument(operands)
                below.append(jnp.where(low > -jnp.inf, argument - low, jnp.inf))
                above.append(jnp.where(high < jnp.inf, high - argument, jnp.inf))
            else:
                below.append(jnp.full(switch.shape, jnp.inf))
                above.append(below[-1])
        return jnp.stack([_row(below), _row(above)])

    def natural_modes(self, constants: Any, t: Any, states: Sequence[Array]) -> Modes:
        values = self.at(self.holding(constants), t, states)
        for switch in self.switches:
            self._hold(values, switch, switch.natural_mode(self._operands(switch, values)))
        return _row([values[switch] for switch in self.switches])

    def settled_modes(
        self,
        values: Values,
        modes: Modes,
        crossed: Bool[Array, " element"],
        before: Float[Array, " element"],
        tolerance: Float[Array, " element"],
        states_jump: bool,
    ) -> tuple[Modes, Bool[Array, " element"]]:
        """The modes after a crossing or an event, and which were chosen afresh. `values` holds no modes yet.

        An argument that has jumped from where it was `before` takes its natural mode. One that has not keeps the mode
        that it has, since rounding may have left it on the wrong side of an end that it has just crossed.
        """
        has_crossed = self.split(crossed)
        parts = zip(self.switches, self.split(modes), self.split(before), self.split(tolerance), strict=True)
        afresh: list[Array] = []
        for position, (switch, mode, old, slack) in enumerate(parts):
            upstream = switch.dependence.switches
            is_afresh = jnp.zeros(switch.shape, bool)
            if upstream or (states_jump and switch.dependence.on_state):
                operands = self._operands(switch, values)
                argument = switch.argument(operands)
                is_afresh = (argument != old) & ~(jnp.abs(argument - old) <= slack)
                if upstream and isinstance(switch, Comparison):
                    # As when maximum(T - t, 0) comes to rest at zero.
                    has_changed = [(has_crossed[other] | afresh[other]).any() for other in upstream]
                    is_afresh |= (argument == 0) & jnp.stack(has_changed).any()
                is_afresh &= ~has_crossed[position]
                natural = switch.natural_mode(operands)
                if isinstance(switch, Comparison) and not switch.dependence.on_state:
                    # So that t % 7 is zero when a week begins, whichever way it was rounded.
                    natural = jnp.where(jnp.abs(argument) <= slack, 0, natural)
                mode = jnp.where(is_afresh, natural, mode)
            self._hold(values, switch, mode)
            afresh.append(is_afresh)
        return _row([values[switch] for switch in self.switches]), _row(afresh, bool)

    def moved(self, modes: Modes, direction: Float[Array, " element"]) -> Modes:
        """The modes on the other side of an end: the upper where `direction` is 1, and the lower where it is -1."""
        return jnp.where((self.is_comparison & ~self.stops_at_zero) & (direction != 0), direction, modes + direction)


def with_value_of(value: Array, differentiated: Array) -> Array:
    """`value`, with the derivatives of the other."""
    finite = jnp.where(jnp.isfinite(differentiated), differentiated, 0)
    return lax.stop_gradient(value) + (finite - lax.stop_gradient(finite))


def _gated(keep: Array, value: Any, equation: Equation) -> Any:
    if jnp.shape(value) == keep.shape:
        return detach_unless(keep, value)
    # A call takes its inputs only in the shapes that it was traced for.
    return value if equation.graphs else detach_unless(keep, jnp.broadcast_to(value, keep.shape))


def _row(parts: Sequence[Any], dtype: Any = float) -> Array:
    return jnp.concatenate([jnp.ravel(part).astype(dtype) for part in parts]) if parts else jnp.zeros(0, dtype)
