"""How a solve behaves under JAX's transformations.

With few inputs to differentiate, the solve carries a derivative for each beside the state (`_jacobians`). With many, a
derivative is a solve of its own, forwards or backwards as JAX comes to need it (`_multilinear`).
"""

from ._rules import solve
from ._through_diffrax import solve_through_diffrax

__all__ = ["solve", "solve_through_diffrax"]
