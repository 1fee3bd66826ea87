"""Running the methods on a whole batch: the programs for a CPU, for an accelerator, and through `diffeqsolve`.

A *block* is the members that one loop advances together, and each of them is a *lane* with its own step size.
"""

from ._batch import solve_batch, uses_every_core
from ._block import result_shapes
from ._diffeqsolve import solve_with_diffrax
from ._eager import solve_eagerly
from ._fusion import is_fusion_wanted

__all__ = ["is_fusion_wanted", "result_shapes", "solve_batch", "solve_eagerly", "solve_with_diffrax", "uses_every_core"]
