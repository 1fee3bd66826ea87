"""A sweep's answers, checked and stored as they arrive, and its warnings, held back until the end."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..runtime import JaxepiWarning, Room, float_type, host_memory, index_text, is_traced
from ._memory import check_room
from ._solution import Solution

_MOST_MESSAGES = 3


class _SharedTimes(eqx.Module):
    """A solution whose times, which have no axis of members, are set aside."""

    rest: Solution
    ts: tuple[float, ...] = eqx.field(static=True, repr=False)

    @staticmethod
    def set_aside(tree: Any) -> Any:
        def convert(node: Any) -> Any:
            if isinstance(node, Solution) and node.ts.ndim == 1:
                return _SharedTimes(eqx.tree_at(lambda s: s.ts, node, None), tuple(node.ts.tolist()))
            return node

        return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Solution) or _is_list_of_numbers(node))

    @staticmethod
    def put_back(tree: Any) -> Any:
        def convert(node: Any) -> Any:
            if isinstance(node, _SharedTimes):
                return eqx.tree_at(lambda s: s.ts, node.rest, np.array(node.ts), is_leaf=lambda x: x is None)
            return node

        return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, _SharedTimes))


class Results:
    """The whole output, with one flat axis of members."""

    def __init__(self, shape: tuple[int, ...], count: int) -> None:
        self._shape, self._count = shape, count
        self._layout: Any = None
        self._arrays: list[np.ndarray] = []
        self._nan_count, self._first_nan = 0, 0

    def leaves_of(self, answer: Any, size: int) -> list[np.ndarray]:
        """The arrays in what `fn` returned for `size` members."""
        if is_traced(answer):
            raise TypeError("fn returned a traced value, but sweep cannot be used under jit, vmap or grad.")
        with_paths, structure = jax.tree.flatten_with_path(_SharedTimes.set_aside(answer), is_leaf=_is_list_of_numbers)
        if not with_paths:
            raise TypeError(f"fn returned {answer!r}. It must return an array, or a dict or tuple of arrays.")
        leaves = [self._checked(leaf, f"fn's result{jax.tree_util.keystr(path)}", size) for path, leaf in with_paths]
        layout = (structure, [leaf.shape[1:] for leaf in leaves])
        if self._layout not in (None, layout):
            raise ValueError(
                f"fn returned {layout} for one chunk, but {self._layout} for an earlier one. Every member's result "
                "must have the same structure and shapes."
            )
        self._layout = layout
        return leaves

    def _checked(self, leaf: Any, what: str, size: int) -> np.ndarray:
        array = np.asarray(leaf)
        if array.dtype.kind == "O":
            raise TypeError(f"{what} is a {type(leaf).__name__}. Return arrays of numbers, such as sol['I'] or sol.ys.")
        if not self._shape:
            return array[None]
        if array.shape[:1] != (size,):
            raise ValueError(
                f"{what} has shape {array.shape} for {size} members, so it is constant or is not one result for "
                "each member. Its first axis must be the members': reduce over time with .max(-1), not .max()."
            )
        return array

    def store(self, start: int, leaves: list[np.ndarray]) -> int:
        """Keep the members from `start` on, without the repeats past the end. Returns how many there were."""
        if not self._arrays:
            self._arrays = self._allocate(leaves)
        size = min(len(leaves[0]), self._count - start)
        has_nan = np.zeros(size, bool)
        for i, leaf in enumerate(leaves):
            # A chunk of whole numbers must not truncate a later chunk of fractions.
            self._arrays[i] = self._arrays[i].astype(np.result_type(self._arrays[i], leaf), copy=False)
            self._arrays[i][start : start + size] = leaf[:size]
            if leaf.dtype.kind in "fc":
                has_nan |= np.isnan(leaf[:size]).any(axis=tuple(range(1, leaf.ndim)))
        if has_nan.any() and not self._nan_count:
            self._first_nan = start + int(has_nan.argmax())
        self._nan_count += int(has_nan.sum())
        return size

    def _allocate(self, leaves: list[np.ndarray]) -> list[np.ndarray]:
        numbers = sum(leaf[:1].nbytes for leaf in leaves) // float_type().itemsize
        check_room(self._shape, numbers, 1, Room(host_memory()))
        return [np.empty((self._count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]

    def whole(self) -> Any:
        leaves = [array.reshape(self._shape + array.shape[1:]) for array in self._arrays]
        return _SharedTimes.put_back(jax.tree.unflatten(self._layout[0], leaves))

    def nan_summary(self) -> str:
        if not self._nan_count:
            return ""
        where = f", the first at {index_text(np.unravel_index(self._first_nan, self._shape))}" if self._shape else ""
        return f"{self._nan_count:,} of {self._count:,} members of the sweep have NaN in their result{where}."


def _is_list_of_numbers(node: Any) -> bool:
    """What a Python loop over the members gives."""
    return (
        isinstance(node, list) and bool(node) and all(getattr(x, "shape", None) == () or np.isscalar(x) for x in node)
    )


class HeldWarnings:
    """The warnings of every chunk, with one kept of each kind."""

    def __init__(self) -> None:
        self._chunks, self._warned = 0, 0
        self._messages: dict[str, str] = {}
        self._foreign: dict[tuple[type, str, int], warnings.WarningMessage] = {}

    @contextlib.contextmanager
    def holding(self, members: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        ours = [str(w.message) for w in caught if w.category in (JaxepiWarning, RuntimeWarning)]
        for warning in caught:
            if str(warning.message) not in ours:
                self._foreign.setdefault((warning.category, warning.filename, warning.lineno), warning)
        for message in ours:
            if len(self._messages) < _MOST_MESSAGES:
                self._messages.setdefault(re.sub(r"[\d\W]", "", message), f"In {members}: {message}")
        self._chunks += 1
        self._warned += bool(ours)

    def release_foreign(self) -> None:
        """Other libraries' warnings keep their own categories, so that filters still apply to them."""
        for warning in self._foreign.values():
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)

    def summary(self) -> str:
        if not self._warned:
            return ""
        return "\n  ".join([f"fn warned in {self._warned:,} of {self._chunks:,} chunks.", *self._messages.values()])
