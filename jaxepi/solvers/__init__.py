"""jaxepi's methods as Diffrax solvers and a Diffrax controller. They serve `simulate`, and plain `diffeqsolve` too."""

# Not public: what the solver's loops build on.
from ._base import SUCCESSFUL as SUCCESSFUL
from ._base import AbstractStepper as AbstractStepper
from ._base import Scalar as Scalar
from ._base import term_of as term_of
from ._controller import ControllerState as ControllerState
from ._controller import RelativeController
from ._controller import is_tiny_step as is_tiny_step
from ._controller import shortest_step as shortest_step
from ._controller import updated_atol as updated_atol
from ._duals import Dual as Dual
from ._duals import Duals as Duals
from ._duals import differentiated as differentiated
from ._duals import value_of as value_of
from ._duals import with_value as with_value
from ._restarted import Restarted as Restarted
from ._rosenbrock import Rodas4
from ._runge_kutta import Dopri8, Tsit5
from ._runge_kutta import fused_stand_in as fused_stand_in
from ._underflow import atol_while_growing as atol_while_growing
from ._underflow import held_above_zero as held_above_zero
from ._underflow import returned_from_underflow as returned_from_underflow
from ._underflow import slope_when_held as slope_when_held
from ._underflow import trickle as trickle
from ._underflow import will_underflow as will_underflow

__all__ = ["Dopri8", "RelativeController", "Rodas4", "Tsit5"]
