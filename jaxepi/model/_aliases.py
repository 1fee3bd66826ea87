"""Names for the kinds of argument that users pass, for use in signatures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from jax.typing import ArrayLike

# A number, an array, or nested lists of numbers. Axes in front of a declared shape are batch axes.
Numbers: TypeAlias = ArrayLike | Sequence[Any]
# From each parameter's name to numbers, a schedule, a function of t or a pytree.
Params: TypeAlias = Mapping[str, Any]
# From each state's name to its value (0 if left out), or an array with the states last.
States: TypeAlias = Mapping[str, Any] | Numbers
# States, or a function of p that returns them.
InitialState: TypeAlias = States | Callable[[Any], States]
# Times in increasing order.
Times: TypeAlias = Numbers
# A function of (y, p): one member's states and parameters, read as y.I and p.beta.
StateFunction: TypeAlias = Callable[[Any, Any], Any]
