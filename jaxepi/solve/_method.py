"""How to solve: accuracy, solver, program, derivatives and what to do about stiff members."""

import dataclasses
import math
import numbers
from collections.abc import Hashable
from typing import Any, Literal

import diffrax
import jax
import numpy as np

from ..model import as_floats
from ..runtime import PROGRAMS, Platform, ProgramName, array_module, float_type, is_traced, listed, warn
from ..solvers import AbstractStepper, Restarted, Rodas4, Scalar, fused_stand_in

DEFAULT_MAX_STEPS = 100_000
# Diffrax's adjoints hold memory in proportion to this, so it is far below our own limit.
_STEPS_BETWEEN_STOPS = 2**14
# For asking a solver its order.
ANY_TERM: diffrax.ODETerm = diffrax.ODETerm(lambda t, y, args: y)
_STATIC = {"static": True}
_FLAWED_ADJOINTS: dict[type, str] = {
    diffrax.BacksolveAdjoint: "solves the model backwards in time, which is unstable for compartments that drain",
    diffrax.ImplicitAdjoint: "holds only at a steady state",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """A pytree whose leaves are the four numbers, so that new tolerances compile nothing. Make one with `Method.of`.

    Attributes:
        rtol: The error allowed in a step, relative to each state's own size.
        atol: An absolute error allowed as well. Zero asks for relative accuracy at any size.
        max_steps: The steps that a member may take.
        max_step: The longest step.
        solver: A Diffrax solver, or None for Tsit5.
        adjoint: A Diffrax adjoint, or None.
        stiff: "solve" finishes stiff members by the implicit method. "defer" leaves it out of the program and gives
            them the status `STIFF`: see `with_stiff_fallback`.
        differentiation: "forward" carries sensitivities along, "reverse" runs the adjoint, "auto" takes the cheaper.
        program: The program to run, or None for the one that suits where the call will run.
        fuses: Whether the CPU's program may ask XLA for one fused loop.
        steps_between_stops: The limit on steps for `diffeqsolve`, which must know it when it compiles.
    """

    rtol: Any
    atol: Any
    max_steps: Any
    max_step: Any
    solver: diffrax.AbstractSolver | None = dataclasses.field(default=None, metadata=_STATIC)
    adjoint: diffrax.AbstractAdjoint | None = dataclasses.field(default=None, metadata=_STATIC)
    stiff: Literal["solve", "defer"] = dataclasses.field(default="solve", metadata=_STATIC)
    differentiation: Literal["auto", "forward", "reverse"] = dataclasses.field(default="auto", metadata=_STATIC)
    program: ProgramName | None = dataclasses.field(default=None, metadata=_STATIC)
    fuses: bool = dataclasses.field(default=True, metadata=_STATIC)
    steps_between_stops: int | None = dataclasses.field(default=_STEPS_BETWEEN_STOPS, metadata=_STATIC)

    @classmethod
    def of(
        cls, rtol: Any = 1e-6, atol: Any = None, max_steps: int | None = None, *, max_step: Any = None, **options: Any
    ) -> "Method":
        """Check a user's options. `options` are the other attributes."""
        rtol = _tolerance(rtol, "rtol")
        if not is_traced(rtol) and not 1e-15 <= rtol < 1:
            raise ValueError(f"rtol is {rtol:g}. Give a number from 1e-15 to below 1, such as 1e-6.")
        rtol = array_module(rtol).maximum(rtol, 8 * np.finfo(float_type()).eps)
        has_limit = max_steps is not None
        max_steps = DEFAULT_MAX_STEPS if max_steps is None else max_steps
        if not isinstance(max_steps, numbers.Real) or max_steps < 1 or max_steps % 1:
            raise ValueError(f"max_steps is {max_steps!r}. Give a positive integer, or None.")
        _check_diffrax_options(options.get("solver"), options.get("adjoint"))
        if flaw := _FLAWED_ADJOINTS.get(type(options.get("adjoint"))):
            name = type(options.pop("adjoint")).__name__
            warn(
                f"{name} {flaw}, so its gradients can be far off. The default is used in its place: leave out adjoint."
            )
        if options.get("program") not in (None, *PROGRAMS):
            raise ValueError(f"program is {options['program']!r:.80}. Give one of {listed(PROGRAMS)}, or None.")
        if has_limit:
            options["steps_between_stops"] = int(max_steps)
        limit = np.array(min(max_steps, 2**31 - 2), np.int32)
        max_step = as_floats(math.inf if max_step is None else max_step, "max_step")
        if max_step.ndim or not (is_traced(max_step) or max_step > 0):
            raise ValueError(f"max_step is {max_step}. Give one positive number, the longest step in time, or None.")
        return cls(rtol, _tolerance(0.0 if atol is None else atol, "atol"), limit, max_step, **options)

    @property
    def platform(self) -> Platform | None:
        """Whose fast program is asked for, if either's is."""
        return None if self.program == "diffrax" else self.program

    @property
    def has_fused_solver(self) -> bool:
        """Whether the solver is one of Diffrax's own explicit methods. Only those hand stiff members on to Rodas4."""
        return self.solver is None or fused_stand_in(type(self.solver)) is not None

    @property
    def has_own_solver(self) -> bool:
        """Whether the solver's `step` is unknown to us, and so must be run as it is."""
        return not self.has_fused_solver and type(self.solver) is not Rodas4

    @property
    def error_order(self) -> Scalar:
        """That of the solver that was named, or of the default."""
        return self.diffrax_solver().error_order(ANY_TERM)

    def fused_solver(self, *, for_reverse_mode: bool) -> AbstractStepper:
        kind: Any = fused_stand_in(diffrax.Tsit5 if self.solver is None else type(self.solver))
        return kind(scan_kind="checkpointed" if for_reverse_mode else None)

    def last_resort(self) -> AbstractStepper:
        return self.diffrax_solver() if self.has_own_solver else Rodas4()

    def diffrax_solver(self) -> AbstractStepper:
        """The solver itself, with nothing standing in for it."""
        return Restarted(diffrax.Tsit5() if self.solver is None else self.solver, self.rtol)


def _tolerance(value: Any, what: str) -> Any:
    value = as_floats(value, what)
    if value.ndim or not (is_traced(value) or 0 <= value < math.inf):
        raise ValueError(f"{what} is {value}. Give one number that is finite and not negative.")
    return value


def _check_diffrax_options(solver: Any, adjoint: Any) -> None:
    if solver is not None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise TypeError(
            f"solver is {solver!r:.80}. Give a Diffrax solver with an error estimate, such as diffrax.Dopri8() or "
            "diffrax.Kvaerno5(); diffrax.HalfSolver adds one to any other."
        )
    if not all(isinstance(leaf, Hashable) for leaf in jax.tree.leaves((solver, adjoint))):
        raise TypeError("The solver or adjoint holds an array, but it is compiled in. Give it Python numbers instead.")
    if adjoint is not None and not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise TypeError(f"adjoint is {adjoint!r:.80}. Give a Diffrax adjoint, such as diffrax.DirectAdjoint().")
