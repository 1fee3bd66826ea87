"""Models, their flows, events and schedules, and binding a call's arguments to them. Public names are `jaxepi`'s."""

from ._aliases import InitialState, Numbers, Params, StateFunction, States, Times
from ._dynamics import Dynamics
from ._events import Event
from ._flows import Flow, Part, Rates, Route, Tally, checked_rate
from ._initial import flatten_batch, named_states
from ._members import Members, all_true, bind
from ._model import Model, dynamics_of
from ._named import UnknownName, named_values
from ._schedules import Piecewise, Schedule, is_schedule, time_function, values_at
from ._tables import NamedSchedule, array_names, interpolated, piecewise, resolve_dates, resolve_names
from ._trees import ParameterTree, is_surely_a_tree
from ._values import UNBOUNDED, as_floats, as_mapping, batch_shape, check_bounds, check_order, common_shape
from ._variables import Declarations, ImportedVar, Layout, Var, labels_of, slices_of

__all__ = [
    "UNBOUNDED",
    "Declarations",
    "Dynamics",
    "Event",
    "Flow",
    "ImportedVar",
    "InitialState",
    "Layout",
    "Members",
    "Model",
    "NamedSchedule",
    "Numbers",
    "ParameterTree",
    "Params",
    "Part",
    "Piecewise",
    "Rates",
    "Route",
    "Schedule",
    "StateFunction",
    "States",
    "Tally",
    "Times",
    "UnknownName",
    "Var",
    "all_true",
    "array_names",
    "as_floats",
    "as_mapping",
    "batch_shape",
    "bind",
    "check_bounds",
    "check_order",
    "checked_rate",
    "common_shape",
    "dynamics_of",
    "flatten_batch",
    "interpolated",
    "is_schedule",
    "is_surely_a_tree",
    "labels_of",
    "named_states",
    "named_values",
    "piecewise",
    "resolve_dates",
    "resolve_names",
    "slices_of",
    "time_function",
    "values_at",
]
