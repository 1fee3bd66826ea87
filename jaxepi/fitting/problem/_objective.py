"""The loss of many points at once, as NumPy arrays: the compiled programs, run in chunks and added up over regions."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ...observe import Expected
from ...runtime import Status, eager_jit, float_type, map_in_chunks, on_host, platform_of
from ...solve import Method, with_stiff_fallback
from ._loss import (
    FEW_UNKNOWNS,
    Datasets,
    Evaluation,
    Loss,
    evaluate,
    hessian,
    loss_and_gradient,
    penalty_slope,
)

# With more unknowns than this in a region, a dense Jacobian costs as much as dozens of reverse-mode gradients.
_MANY_UNKNOWNS = 64
# An accelerator pays off beyond this many members. Fewer run on the host's CPU.
_LARGE_BATCH = 64
# The most members times unknowns in one call on an accelerator, which bounds its memory.
_ACCELERATOR_DIRECTIONS = 2**17
# On a CPU, a small chunk lets finished starts drop out: 51 regions take a third longer in chunks of 64.
_CHUNK = 16
# Second derivatives make each member many times wider.
_HESSIAN_CHUNK = 8


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """How closely to solve and to optimise.

    Attributes:
        rtol: The solver's tolerance, unless the fit's own is looser.
        gain: The rise in log-likelihood that is no longer worth a step.
        is_exploratory: Whether a stiff point may count as a failure while the implicit method is not yet compiled.
        takes_last_step: Whether a point that has converged still takes the small step that showed it.
    """

    rtol: float
    gain: float
    is_exploratory: bool = False
    takes_last_step: bool = False


# At the fit's own rtol.
FINE = Tolerance(0, 1e-6)


@dataclasses.dataclass(frozen=True)
class FitObjective:
    """Independent problems, called groups. In each, `slots[r]` are the coordinates that its region r reads.

    There are `datasets` for each region of each group in turn. Further ones, as in a bootstrap, go round the regions
    again. A region fitted by itself is a group; regions that share parameters make one, less any that are `left_out`.
    A CPU solves `chunk` members in a call. `device` is where the user placed the arguments, if anywhere.
    `tally` counts the "solves" of this objective and those made from it, and the "capped" ones that ran out of steps.
    """

    loss: Loss
    method: Method
    datasets: Datasets
    slots: Int[np.ndarray, "region_of_group free"]
    left_out: Bool[np.ndarray, " region"]
    chunk: int
    device: jax.Device | None = None
    tally: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    @property
    def regions(self) -> int:
        return len(self.left_out)

    @property
    def size(self) -> int:
        return int(self.slots.max()) + 1

    @property
    def groups(self) -> int:
        return len(self.datasets.region) // len(self.slots)

    @property
    def rtol(self) -> float:
        return float(self.method.rtol)

    @property
    def has_many_unknowns(self) -> bool:
        return self.loss.box.size > _MANY_UNKNOWNS

    @property
    def prefers_gradients(self) -> bool:
        """Whether `gradients` is much cheaper than a full evaluation, or the user chose its adjoint."""
        return self.has_many_unknowns or self.method.adjoint is not None

    def replaced(self, **changes: Any) -> "FitObjective":
        return dataclasses.replace(self, **changes)

    def with_datasets(self, **changes: Any) -> "FitObjective":
        return self.replaced(datasets=self.datasets._replace(**changes))

    def joint(self, shared: Bool[np.ndarray, " free"], left_out: Bool[np.ndarray, " region"]) -> "FitObjective":
        """One group of all the regions, which read the same `shared` coordinates."""
        slots = np.empty((self.regions, len(shared)), int)
        slots[:, shared] = np.arange(shared.sum())
        slots[:, ~shared] = shared.sum() + np.arange(self.regions * (~shared).sum()).reshape(self.regions, -1)
        share = self.datasets.share / np.where(shared, max((~left_out).sum(), 1), 1)
        return self.with_datasets(share=share.astype(float_type())).replaced(slots=slots, left_out=left_out)

    def apart(self) -> "FitObjective":
        """A group for each region, so that one evaluation can move all of them."""
        return self.replaced(slots=np.arange(self.loss.box.size)[None])

    def __call__(self, points: np.ndarray, groups: np.ndarray, tolerance: Tolerance) -> Evaluation:
        each = self.map(self._evaluate, points, groups, tolerance, keep=lambda result: result[0])[0]
        return self._total(*each)

    def gradients(self, points: np.ndarray, groups: np.ndarray, tolerance: Tolerance) -> Evaluation:
        """By the cheaper program. With `prefers_gradients`, the information is empty."""
        if not self.prefers_gradients:
            return self(points, groups, tolerance)
        (value, gradient), _ = self.map(_loss_and_gradient, points, groups, tolerance)
        return self._total(value, gradient, None)

    def statuses(self, points: np.ndarray, groups: np.ndarray, tolerance: Tolerance) -> tuple[np.ndarray, np.ndarray]:
        """The loss of each point, and the solver's status in each of its regions."""
        program = _loss_and_gradient if self.prefers_gradients else self._evaluate
        value, status = self.map(program, points, groups, tolerance, keep=lambda result: jax.tree.leaves(result)[0])
        total = value.sum(1)
        return np.where(np.isfinite(total), total, np.inf), status

    def by_region(self, points: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, Expected]:
        """The log-likelihood and the completed `Expected`, with the axes (point, region of the group) in front."""
        return self.map(self._evaluate, points, groups, FINE, keep=lambda result: result[1:])[0]

    def hessians(self, points: np.ndarray, groups: np.ndarray) -> Float[np.ndarray, "point coordinate coordinate"]:
        narrower = self.replaced(chunk=min(self.chunk, 1 if self.regions == 1 else _HESSIAN_CHUNK))
        return self._summed_matrices(narrower.map(_hessian, points, groups, FINE)[0])

    def penalty_slopes(self, points: np.ndarray, groups: np.ndarray) -> Float[np.ndarray, "point region free"]:
        """The gradient of all that the loss holds beside the likelihood, in each region."""
        return self.replaced(chunk=_LARGE_BATCH).map(_penalty_slope, points, groups, FINE)[0]

    def dataset_indices(self, groups: np.ndarray) -> Int[np.ndarray, "*group region_of_group"]:
        return groups[..., None] * len(self.slots) + np.arange(len(self.slots))

    def method_for(self, tolerance: Tolerance) -> Method:
        return dataclasses.replace(self.method, rtol=np.asarray(max(tolerance.rtol, self.rtol), float_type()))

    def accelerator_lanes(self, count: int) -> int | None:
        """The members in each call, under twice `count`, if that many are better solved by the accelerator."""
        with self.placed():
            if count <= _LARGE_BATCH or platform_of() == "cpu":
                return None
        wanted = min(count, max(_ACCELERATOR_DIRECTIONS // self.loss.box.size, _LARGE_BATCH))
        return 1 << int(wanted - 1).bit_length()

    def placed(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self.device is None else jax.default_device(self.device)

    def map(
        self,
        program: Callable[..., Any],
        points: Float[np.ndarray, "point coordinate"],
        groups: Int[np.ndarray, " point"],
        tolerance: Tolerance,
        keep: Callable[[Any], Any] = lambda result: result,
    ) -> tuple[Any, np.ndarray]:
        """What to `keep` of a program's result, and the statuses, with the axes (point, region of the group)."""
        u = points[:, self.slots].reshape(-1, self.slots.shape[1]).astype(float_type())
        indices = self.dataset_indices(groups).ravel()
        is_left_out = self.left_out[indices % self.regions]

        def run(method: Method) -> tuple[Any, np.ndarray]:
            def on_chunk(members: np.ndarray) -> PyTree:
                result, status = program(self.loss, method, u[members], self.datasets.take(indices[members]))
                return keep(result), status

            results = self.in_chunks(on_chunk, len(u))
            for leaf in jax.tree.leaves(results):
                leaf[is_left_out] = 0
            return results

        method = self.method_for(tolerance)
        results = run(method) if tolerance.is_exploratory else with_stiff_fallback(run, method)[:2]
        self.tally.update(solves=len(u), capped=int((results[1] == Status.MAX_STEPS).sum()))
        return jax.tree.map(lambda leaf: leaf.reshape(len(points), len(self.slots), *leaf.shape[1:]), results)

    def in_chunks(self, function: Callable[[np.ndarray], Any], count: int) -> PyTree:
        """`function` of the indices of `count` members, in chunks that suit the work and the device."""
        lanes = self.accelerator_lanes(count)
        # One index to spare, since an array of length 1 would count as shared and go unpadded.
        members = np.arange(count + 1)
        with self.placed(), contextlib.nullcontext() if lanes else on_host():
            return map_in_chunks(function, members, lanes or self.chunk, count=count, threads=not lanes)

    @property
    def _evaluate(self) -> Callable[..., Any]:
        return _evaluate_many if self.regions > _CHUNK else _evaluate_few

    def _total(self, value: np.ndarray, gradient: np.ndarray, information: np.ndarray | None) -> Evaluation:
        with np.errstate(invalid="ignore"):
            value = value.sum(1)
        gradient = self._summed_vectors(gradient)
        information = np.empty((len(value), 0, 0)) if information is None else self._summed_matrices(information)
        failed = ~(np.isfinite(value) & np.isfinite(gradient).all(1) & np.isfinite(information).all((1, 2)))
        value[failed] = np.inf
        gradient[failed] = 0
        information[failed] = 0
        return Evaluation(value, gradient, information)

    def _summed_vectors(self, vectors: Float[np.ndarray, "point region free"]) -> np.ndarray:
        total = np.zeros((len(vectors), self.size))
        with np.errstate(invalid="ignore"):
            for region, own in enumerate(self.slots):
                total[:, own] += vectors[:, region]
        return total

    def _summed_matrices(self, matrices: Float[np.ndarray, "point region free free"]) -> np.ndarray:
        if len(self.slots) == 1:
            return matrices[:, 0].astype(float)
        total = np.zeros((len(matrices), self.size, self.size))
        with np.errstate(invalid="ignore"):
            for region, own in enumerate(self.slots):
                total[:, own[:, None], own] += matrices[:, region]
        return total


def chunk_size(unknowns: int) -> int:
    """One size for a fit and every later analysis of it, so that one compilation serves them all."""
    return _CHUNK if unknowns <= FEW_UNKNOWNS else 1


# A fit of a few regions takes far less time than compiling it.
_compiled = functools.partial(eager_jit, effort="some")
_evaluate_few = _compiled(evaluate)
_evaluate_many = eager_jit(evaluate, effort="most")
_loss_and_gradient = _compiled(loss_and_gradient)
_hessian = _compiled(hessian)
_penalty_slope = eager_jit(penalty_slope)
