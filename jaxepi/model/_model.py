"""The model that users write, checked when it is made."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..runtime import check_precision, float_type, listed, suggestion
from . import _display
from ._dynamics import Dynamics
from ._equations import trace_model
from ._events import Event, checked_events
from ._flows import Flow, Route, checked_rate
from ._tables import resolve_names
from ._trees import ParameterTree, candidate_trees, is_surely_a_tree, suggests_a_tree
from ._values import UNBOUNDED, as_mapping
from ._variables import Declarations, Layout, Var

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Constraints = Mapping[str, Callable[[Any], Any]]


class Model:
    """A compartmental model: a pure JAX function `field(t, y, p)` that returns the derivatives in state order.

    `y` and `p` are named tuples of the states and parameters of one simulation. `Model.from_flows` needs less and gives
    more, so prefer it where the model is people moving between compartments.

    >>> def field(t, y, p):
    ...     infection = p.beta * y.S * y.I
    ...     return -infection, infection - p.gamma * y.I
    >>> Model(field, states=["S", "I"], params=["beta", "gamma"]).states
    ('S', 'I')

    Args:
        field: The function of `(t, y, p)`. It may jump, in time or on a state.
        states: A list of names, or a mapping from name to `Var`.
        params: The same for the parameters.
        infected: The infected states, for R0.
        new_infections: For R0, a function of `(t, y, p)` that returns a dict from infected state to the rate of new
            infections into it.
        constraints: A mapping from a description to a test of `p`, for conditions that bounds cannot express.
        name: The model's name in messages, by default that of its function.
        events: A mapping from name to `Event`.
    """

    # Defaults for models that were pickled before these existed.
    _events: tuple[tuple[str, Event], ...] = ()
    _awaits_trees = False

    def __init__(
        self,
        field: Callable[[Any, Any, Any], Any],
        states: Declarations,
        params: Declarations,
        *,
        infected: Sequence[str] = (),
        new_infections: Callable[[Any, Any, Any], Mapping[str, Any]] | None = None,
        constraints: Constraints | None = None,
        name: str | None = None,
        events: Mapping[str, Event] | None = None,
    ) -> None:
        self._declare(field, states, params, infected, constraints, name, events)
        self._from_flows = False
        self._new_infections = new_infections
        if new_infections is not None and not self._infected:
            raise ValueError("new_infections is given without infected=[...]. Name the infected states too.")
        self._check()

    @classmethod
    def from_flows(
        cls,
        flows: Callable[[Any, Any, Any], Mapping[str, Flow]],
        states: Declarations,
        params: Declarations,
        *,
        infected: Sequence[str] = (),
        constraints: Constraints | None = None,
        name: str | None = None,
        events: Mapping[str, Event] | None = None,
    ) -> "Model":
        """A model from `flows(t, y, p)`, which returns a dict from name to `Flow`.

        Each flow can be saved and fitted as exact incidence. A flow into an `infected` state from outside the
        infected states is a new infection.

        >>> def flows(t, y, p):
        ...     return {"infection": Flow("S", "I", p.beta * y.S * y.I), "recovery": Flow("I", "S", p.gamma * y.I)}
        >>> Model.from_flows(flows, states=["S", "I"], params=["beta", "gamma"], infected=["I"]).flows
        ('infection', 'recovery')

        Args:
            flows: The function of `(t, y, p)`.
            states: A list of names, or a mapping from name to `Var`.
            params: The same for the parameters.
            infected: The infected states, for R0.
            constraints: A mapping from a description to a test of `p`, for conditions that bounds cannot express.
            name: The model's name in messages, by default that of its function.
            events: A mapping from name to `Event`.

        Returns:
            The model.
        """
        model = cls.__new__(cls)
        model._declare(flows, states, params, infected, constraints, name, events)
        model._from_flows = True
        model._new_infections = None
        model._check()
        return model

    @property
    def name(self) -> str:
        """The model's name in messages."""
        return self._name

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return self._states.names

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._params.names

    @property
    def flows(self) -> tuple[str, ...]:
        """The names of the flows, if the model was made from them."""
        return tuple(self._dynamics().flow_shapes)

    @property
    def infected(self) -> tuple[str, ...]:
        """The names of the infected states."""
        return self._infected

    @property
    def events(self) -> tuple[str, ...]:
        """The names of the events."""
        return tuple(name for name, _ in self._events)

    def vector_field(
        self, t: ArrayLike, y: Float[ArrayLike, " state"], params: Mapping[str, Any]
    ) -> Float[Array, " state"]:
        """The derivative of one flat state, in the form that `diffrax.ODETerm` takes. It knows nothing of events.

        Args:
            t: The time.
            y: The states, one after another.
            params: A value for each parameter, without batch axes.

        Returns:
            The derivative, shaped like `y`.
        """
        y = jnp.asarray(y, dtype=float)
        if y.shape != (self._states.size,):
            raise ValueError(
                f"y has shape {y.shape}, but the flat state of {self._name} has shape ({self._states.size},). "
                "For a batch, use jax.vmap."
            )
        dynamics = self._dynamics(params)
        params, _ = resolve_names(params, self._params.shapes)
        values: dict[str, Any] = {}
        for name, shape in self._params.shapes.items():
            if name not in params:
                raise ValueError(f"params lacks {name!r}. Give a value for each of {listed(self.params)}.")
            if name in dynamics.trees:
                values[name] = ParameterTree.of(params[name], f"params[{name!r}]")
            else:
                value = params[name](t) if callable(params[name]) else params[name]
                values[name] = checked_rate(value, shape, f"params[{name!r}]")
        return dynamics.derivative(t, y, values)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the flow diagram. Infected states and new infections are red.

        Args:
            ax: Matplotlib axes to draw in, in place of a new figure.

        Returns:
            The figure.
        """
        return _display.as_figure(self, ax)

    def _repr_html_(self) -> str:
        return _display.as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        # A trace can be neither copied nor sent to another process, but is easily made again.
        return vars(self) | {"_dynamics_by_type": {}}

    def __repr__(self) -> str:
        return _display.as_text(self)

    def _routes(self) -> tuple[Route, ...]:
        return () if self._awaits_trees and not self._dynamics_by_type else self._dynamics().routes

    def _declare(
        self,
        function: Callable[..., Any],
        states: Declarations,
        params: Declarations,
        infected: Sequence[str],
        constraints: Constraints | None,
        name: str | None,
        events: Mapping[str, Event] | None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"A model is made from a function of (t, y, p), not from a {type(function).__name__}.")
        self._function = function
        self._name = name or str(getattr(function, "__name__", "model"))
        self._states = Layout.declare("state", states, (0, math.inf))
        self._events = tuple(checked_events(events).items())
        declared = Layout.declare("parameter", params, UNBOUNDED)
        # The name of an event's time is a parameter, whether or not it is declared.
        times = {name: Var() for _, event in self._events for name in event._names if name not in declared.names}
        self._params = Layout.declare(
            "parameter", dict(zip(declared.names, declared.variables, strict=True)) | times, UNBOUNDED
        )
        if not self.states:
            raise ValueError("states is empty. A model needs at least one state.")
        infected = [infected] if isinstance(infected, str) else list(infected or ())
        for state in infected:
            if state not in self.states:
                raise ValueError(f"infected names {state!r}, which is not a state. {suggestion(state, self.states)}")
        self._infected = tuple(state for state in self.states if state in infected)
        self._constraints = tuple((constraints or {}).items())
        self._dynamics_by_type: dict[Any, Dynamics] = {}
        self.__doc__ = function.__doc__

    def _check(self) -> None:
        """Trace the model now, to find mistakes early, unless that must wait until a pytree parameter is seen."""
        try:
            self._dynamics()
        except (TypeError, AttributeError, IndexError, ValueError) as error:
            if not suggests_a_tree(error):
                raise
            self._awaits_trees = True

    def _dynamics(self, params: Any = None) -> Dynamics:
        given = {name: params[name] for name in self.params if name in params} if type(params) is dict else {}
        if not self._awaits_trees and not any(map(is_surely_a_tree, given.values())):
            return self._traced_with({})
        if params is None and self._dynamics_by_type:
            return next(reversed(self._dynamics_by_type.values()))
        given = {name: value for name, value in as_mapping(params or {}, "params").items() if name in self.params}
        failures = []
        for names in candidate_trees(given):
            try:
                return self._traced_with({name: ParameterTree.of(given[name], f"params[{name!r}]") for name in names})
            except (TypeError, AttributeError, IndexError, KeyError, ValueError) as error:
                failures.append(error)
        failure = next((error for error in failures if not suggests_a_tree(error)), failures[-1])
        failure.add_note(
            f"The model {self._name} calls, indexes or unpacks a parameter that is declared as one number. If that is "
            "an array, declare it with Var(shape=...). If it is a pytree, such as a network, give it in params."
        )
        raise failure

    def _traced_with(self, trees: Mapping[str, ParameterTree]) -> Dynamics:
        leaves, structure = jax.tree.flatten(dict(trees))
        key = (float_type(), structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        if key not in self._dynamics_by_type:
            self._dynamics_by_type[key] = trace_model(self, trees)
        return self._dynamics_by_type[key]


def dynamics_of(model: Any, params: Any = None) -> Dynamics:
    """The first step of every verb. A model with a pytree parameter can be traced only once it has seen `params`."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxepi.Model, not a {type(model).__name__}. Take one from jaxepi.models, or wrap your "
            "function with Model(field, states, params) or Model.from_flows(flows, states, params)."
        )
    check_precision()
    return model._dynamics(params)
