"""The model that users write, checked when it is made."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..runtime import check_precision, float_type, listed
from . import _display
from ._definition import Constraints, Definition, FlowsFunction, NewInfections
from ._dynamics import Dynamics, trace_model
from ._events import Event
from ._flows import TracedFlow
from ._named import ModelFunction
from ._schedules import resolve_names
from ._trees import ParameterTree, candidate_trees, is_surely_a_tree, suggests_a_tree
from ._values import Params, as_mapping, checked_rate
from ._variables import Declarations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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

    def __init__(
        self,
        field: ModelFunction[object],
        states: Declarations,
        params: Declarations,
        *,
        infected: Sequence[str] = (),
        new_infections: NewInfections | None = None,
        constraints: Constraints | None = None,
        name: str | None = None,
        events: Mapping[str, Event] | None = None,
    ) -> None:
        arguments = (field, states, params, infected, constraints, name, events)
        self._define(Definition.declare(*arguments, has_flows=False, new_infections=new_infections))

    @classmethod
    def from_flows(
        cls,
        flows: FlowsFunction,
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

        >>> from jaxepi import Flow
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
        return cls._of(Definition.declare(flows, states, params, infected, constraints, name, events, has_flows=True))

    @classmethod
    def _of(cls, definition: Definition) -> "Model":
        model = cls.__new__(cls)
        model._define(definition)
        return model

    @property
    def name(self) -> str:
        """The model's name in messages."""
        return self._definition.name

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return self._definition.state_layout.names

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._definition.parameter_layout.names

    @property
    def flows(self) -> tuple[str, ...]:
        """The names of the flows, if the model was made from them."""
        return tuple(flow.name for flow in self._dynamics().flows)

    @property
    def infected(self) -> tuple[str, ...]:
        """The names of the infected states."""
        return self._definition.infected

    @property
    def events(self) -> tuple[str, ...]:
        """The names of the events."""
        return tuple(self._definition.events)

    def vector_field(self, t: ArrayLike, y: Float[ArrayLike, " state"], params: Params) -> Float[Array, " state"]:
        """The derivative of one flat state, in the form that `diffrax.ODETerm` takes. It knows nothing of events.

        Args:
            t: The time.
            y: The states, one after another.
            params: A value for each parameter, without batch axes.

        Returns:
            The derivative, shaped like `y`.
        """
        y = jnp.asarray(y, dtype=float)
        size = self._definition.state_layout.size
        if y.shape != (size,):
            raise ValueError(
                f"y has shape {y.shape}, but the flat state of {self.name} has shape ({size},). "
                "For a batch, use jax.vmap."
            )
        dynamics = self._dynamics(params)
        params, _ = resolve_names(params, dynamics.params.shapes)
        values: dict[str, Any] = {}
        for name, shape in dynamics.params.shapes.items():
            if name not in params:
                raise ValueError(f"params lacks {name!r}. Give a value for each of {listed(self.params)}.")
            if name in dynamics.trees:
                values[name] = ParameterTree.of(params[name], f"params[{name!r}]")
            else:
                value = params[name](t) if callable(params[name]) else params[name]
                values[name] = checked_rate(value, shape, f"params[{name!r}]")
        return dynamics.derivative(t, y, values)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the flow diagram. Infected states and new infections are red.

        Args:
            ax: Matplotlib axes to draw in, in place of a new figure.

        Returns:
            The figure.
        """
        return _display.as_figure(self._definition, self._known_flows(), ax)

    def _repr_html_(self) -> str:
        return _display.as_html(self._definition, self._known_flows(), self.__doc__)

    def __repr__(self) -> str:
        return _display.as_text(self._definition, self._known_flows())

    def __getstate__(self) -> dict[str, Any]:
        # A trace can be neither copied nor sent to another process, but is easily made again.
        return vars(self) | {"_dynamics_by_type": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_definition" not in state:
            # The first two releases kept its parts apart, and the first had neither events nor pytrees.
            state["_definition"] = Definition(
                name=state.pop("_name"),
                function=state.pop("_function"),
                has_flows=state.pop("_from_flows"),
                states=state.pop("_states").declarations,
                params=state.pop("_params").declarations,
                infected=state.pop("_infected"),
                new_infections=state.pop("_new_infections"),
                constraints=dict(state.pop("_constraints")),
                events=dict(state.pop("_events", ())),
            )
        vars(self).update({"_awaits_trees": False} | state)

    def _define(self, definition: Definition) -> None:
        """Trace the model now, to find mistakes early, unless that must wait until a pytree parameter is seen."""
        self._definition = definition
        self._dynamics_by_type: dict[Hashable, Dynamics] = {}
        self._awaits_trees = False
        self.__doc__ = definition.function.__doc__
        try:
            self._dynamics()
        except (TypeError, AttributeError, IndexError, ValueError) as error:
            if not suggests_a_tree(error):
                raise
            self._awaits_trees = True

    def _known_flows(self) -> tuple[TracedFlow, ...]:
        return () if self._awaits_trees and not self._dynamics_by_type else self._dynamics().flows

    def _dynamics(self, params: Params | None = None) -> Dynamics:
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
            f"The model {self.name} calls, indexes or unpacks a parameter that is declared as one number. If that is "
            "an array, declare it with Var(shape=...). If it is a pytree, such as a network, give it in params."
        )
        raise failure

    def _traced_with(self, trees: Mapping[str, ParameterTree]) -> Dynamics:
        leaves, structure = jax.tree.flatten(dict(trees))
        key = (float_type(), structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        if key not in self._dynamics_by_type:
            self._dynamics_by_type[key] = trace_model(self._definition, trees)
        return self._dynamics_by_type[key]


def dynamics_of(model: Model, params: Params | None = None) -> Dynamics:
    """The first step of every verb. A model with a pytree parameter can be traced only once it has seen `params`."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxepi.Model, not a {type(model).__name__}. Take one from jaxepi.models, or wrap your "
            "function with Model(field, states, params) or Model.from_flows(flows, states, params)."
        )
    check_precision()
    return model._dynamics(params)
