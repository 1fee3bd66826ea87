"""Models, their flows, events and schedules, and binding a call's arguments to them. Public names are `jaxepi`'s."""

from ._definition import FlowsFunction
from ._dynamics import Dynamics
from ._events import Event, StartEvent
from ._flows import Flow, ImportedFlow, Rates
from ._initial import flatten_batch, named_states
from ._labels import LabelMatcher, axes_of
from ._members import Members, all_true, bind, by_labels
from ._model import Model, dynamics_of
from ._named import NamedValues, UnknownName, named_values
from ._routes import Part, Route
from ._schedules import (
    NamedSchedule,
    Piecewise,
    Schedule,
    array_names,
    interpolated,
    is_schedule,
    piecewise,
    resolve_dates,
    resolve_names,
    time_function,
    values_at,
)
from ._trees import ParameterTree, is_surely_a_tree
from ._values import (
    UNBOUNDED,
    InitialState,
    Numbers,
    Params,
    StateFunction,
    States,
    Times,
    as_floats,
    as_mapping,
    batch_shape,
    check_bounds,
    check_order,
    checked_rate,
    common_shape,
)
from ._variables import Declarations, ImportedVar, Layout, Var, labels_of, slices_of

__all__ = [
    "UNBOUNDED",
    "Declarations",
    "Dynamics",
    "Event",
    "Flow",
    "FlowsFunction",
    "ImportedFlow",
    "ImportedVar",
    "InitialState",
    "LabelMatcher",
    "Layout",
    "Members",
    "Model",
    "NamedSchedule",
    "NamedValues",
    "Numbers",
    "ParameterTree",
    "Params",
    "Part",
    "Piecewise",
    "Rates",
    "Route",
    "Schedule",
    "StartEvent",
    "StateFunction",
    "States",
    "Times",
    "UnknownName",
    "Var",
    "all_true",
    "array_names",
    "as_floats",
    "as_mapping",
    "axes_of",
    "batch_shape",
    "bind",
    "by_labels",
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
