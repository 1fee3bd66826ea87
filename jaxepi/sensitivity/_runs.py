"""What the global methods share: running a design, and saying what stands in the way of trusting its indices."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..runtime import float_type, index_text, warn
from ..solve import Function, run_sweep

# Runs fail in particular regions, so leaving out more than a few would bias the indices.
_MOST_LEFT_OUT = 0.01
# With fewer rows, a standard error is itself too uncertain to go by.
_FEWEST_ROWS = 32
# Temporary arrays hold about this many numbers: 16 MB.
_SLICE_NUMBERS = 2**21
# The standard errors on each side of a 95% interval.
Z95 = 1.959964


def first_time_only(where: np.ndarray, axis: int = 0) -> bool:
    """Whether only the start of a series is marked. An initial state is often fixed, which deserves no warning."""
    return where.ndim > axis and where.shape[axis] > 2 and not np.delete(where, 0, axis).any()


def ratio_error(terms: np.ndarray, ratio: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The standard error of `ratio` = mean(terms) / mean(squares) over the first axis, by the delta method."""
    return (terms - ratio * squares).std(0, ddof=1) / (squares.mean(0) * math.sqrt(len(terms)))


class Runs:
    """`fn` at every point of a design, whose first axis is over independent rows. Rows that failed are left out.

    Attributes:
        names: The parameters.
        shape: The shape of `fn`'s result for one run.
        kept: Which of the design's rows had no failed run.
        n: How many those are.
        design: Each parameter's values in those rows.
        all_outputs: `fn`'s result in those rows.
        varies: Which elements of the flattened result differ between runs.
        outputs: The design's axes, then one over the elements that vary.
    """

    def __init__(
        self, method: str, fn: Function, design: dict[str, np.ndarray], chunk: int | None, progress: bool
    ) -> None:
        self._method = method
        self._trusted = True
        self._notes: list[str] = []
        self._warnings: list[str] = []
        self.names = tuple(design)
        swept = run_sweep(fn, design, chunk=chunk, progress=progress)
        axes = design[self.names[0]].shape
        outputs = _one_real_array(swept.result)
        self.shape = outputs.shape[len(axes) :]
        outputs = outputs.reshape(*axes, -1)

        # An element that is never finite, such as the logarithm of an empty initial state, fails no run.
        is_finite = np.isfinite(outputs)
        is_defined = is_finite.any(axis=tuple(range(len(axes))))
        failed = ~is_finite[..., is_defined].all(-1) if is_defined.any() else np.ones(axes, bool)
        self.kept: Any = ~failed.reshape(axes[0], -1).any(-1)
        if failed.any():
            self._report_failures(design, failed, swept.fn_warnings)
            outputs = outputs[self.kept]
        elif swept.fn_warnings:
            self._warnings.append(swept.fn_warnings)
        self.design = {name: values[self.kept] for name, values in design.items()}
        self.n = len(outputs)
        self.all_outputs = outputs.reshape(*outputs.shape[:-1], *self.shape)
        self.varies = self._find_variation(outputs.reshape(-1, outputs.shape[-1]), is_defined)
        self.outputs = outputs if self.varies.all() else outputs[..., self.varies]

    def element_slices(self) -> Iterator[slice]:
        """Slices of the last axis of `outputs` that keep temporary arrays small."""
        step = max(1, _SLICE_NUMBERS // math.prod(self.outputs.shape[:-1]))
        return (slice(start, start + step) for start in range(0, self.outputs.shape[-1], step))

    def by_name(self, values: np.ndarray) -> dict[str, Any]:
        """From (parameter, ..., varying element) to a mapping whose arrays end in the shape of `fn`'s result."""
        whole = np.full((*values.shape[:-1], self.varies.size), np.nan)
        whole[..., self.varies] = values
        return dict(zip(self.names, whole.reshape(values.shape[:-1] + self.shape), strict=True))

    def intervals(self, values: np.ndarray, half_widths: np.ndarray) -> dict[str, Any]:
        """`by_name` of symmetric intervals, each with its low and high end first."""
        return self.by_name(np.stack([values - half_widths, values + half_widths], axis=1))

    def which_elements(self, marked: np.ndarray) -> str:
        """Words for some of the varying elements of an array-valued result."""
        if not self.shape:
            return ""
        first = np.unravel_index(np.flatnonzero(self.varies)[marked.argmax()], self.shape)
        return f" at {marked.sum():,} of the output's {self.varies.size:,} elements (first at {index_text(first)})"

    def distrust(self, note: str) -> None:
        """Mark the result as not to be trusted, for this reason."""
        self._trusted = False
        self._notes.append(note)
        self._warnings.append(note)

    def check_sample_size(self, errors: np.ndarray, limit: float, of_what: str = "") -> None:
        """Distrust indices whose standard `errors`, (parameter, element), give 95% intervals beyond ±`limit`."""
        half_widths = Z95 * errors
        too_wide = ~(half_widths <= limit).all(0)
        rows = len(self.kept)
        if too_wide.any():
            worst = np.nan_to_num(half_widths, nan=1.0).max(1)
            # A standard error falls with the square root of the number of rows.
            needed = max(rows * (worst.max() / limit) ** 2, 2 * rows, _FEWEST_ROWS)
            self.distrust(
                f"n = {rows:,} is too small to trust{self.which_elements(too_wide)}: the 95% interval for "
                f"{self.names[worst.argmax()]!r} reaches ±{worst.max():.2g}{of_what}, beyond ±{limit:g}. Try "
                f"n = {2 ** math.ceil(math.log2(needed))}, or the logarithm of an output that spans orders of "
                "magnitude."
            )
        elif rows < _FEWEST_ROWS:
            self.distrust(
                f"n = {rows} is too small to trust, or to estimate the intervals. Use at least {_FEWEST_ROWS}."
            )

    def conclude(self) -> dict[str, Any]:
        """Warn once of everything found, and give the fields that all results have."""
        if self._warnings:
            warn(f"{self._method}: " + "\n".join(self._warnings))
        return {"n": self.n, "trusted": self._trusted, "notes": tuple(self._notes)}

    def _report_failures(self, design: dict[str, np.ndarray], failed: np.ndarray, cause: str) -> None:
        where = ", ".join(_span_text(name, values[failed]) for name, values in design.items())
        found = f"{failed.sum():,} of {failed.size:,} runs failed: fn gave NaN or infinity, at {where}."
        lost = f"{(~self.kept).sum():,} of the {len(failed):,} rows of the design"
        if "no endemic state" in cause:
            cause += " To count extinction as 0, use jaxepi.sensitivity.endemic_prevalence."
        if (~self.kept).mean() > _MOST_LEFT_OUT:
            raise ValueError(
                f"{self._method}: {found} Leaving out {lost} would bias the indices. Narrow the ranges, or make fn "
                f"give a number there. {cause}".strip()
            )
        self.distrust(f"{found} The indices leave out {lost}, so they are blind to that region. {cause}".strip())

    def _find_variation(self, outputs: np.ndarray, is_defined: np.ndarray) -> np.ndarray:
        low = outputs.min(0)
        high = outputs.max(0)
        # The last quarter of the digits may be rounding in fn.
        rounding = np.finfo(float_type()).eps ** 0.75
        with np.errstate(invalid="ignore"):
            varies = is_defined & (high - low > rounding * np.maximum(abs(low), abs(high)))
        if not varies.any():
            raise ValueError(
                f"{self._method}: fn's output is constant ({high[is_defined][0]:g} in every run, to rounding), so "
                "there is no variation to attribute. Check that fn reads its argument: write base | p, not p | base."
            )
        if not varies.all():
            is_constant = ~varies.reshape(self.shape)
            note = (
                f"fn's output is constant, or never finite, at {is_constant.sum():,} of its {is_constant.size:,} "
                f"elements, first at {index_text(np.argwhere(is_constant)[0])}. The indices are NaN there."
            )
            self._notes.append(note)
            if not first_time_only(is_constant):
                self._warnings.append(note)
        return varies


def _span_text(name: str, values: np.ndarray) -> str:
    if values.min() == values.max():
        return f"{name} = {values.min():.6g}"
    return f"{name} = {values.min():.6g} to {values.max():.6g}"


def _one_real_array(result: object) -> np.ndarray:
    if not isinstance(result, np.ndarray) or result.dtype.kind not in "biuf" or not result.size:
        found = f"{result.size} {result.dtype} values" if isinstance(result, np.ndarray) else type(result).__name__
        raise TypeError(f"fn must return one array of real numbers, not {found}. Stack several along a last axis.")
    return result.astype(float, copy=False)
