"""What the processes of a `jax.distributed` run exchange during a sweep. A lone process exchanges nothing."""

import contextlib
import zlib
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils


def from_every_host(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Each array joined along its first axis with those of the other processes, in their order."""
    if jax.process_count() == 1:
        return arrays
    # As bytes, so that JAX's own rules for dtypes change nothing.
    rows = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
    gathered = multihost_utils.process_allgather(np.concatenate(rows))
    pieces = np.split(gathered, np.cumsum([row.size for row in rows])[:-1], axis=1)
    return [
        piece.copy().view(array.dtype).reshape(len(piece) * len(array), *array.shape[1:])
        for piece, array in zip(pieces, arrays, strict=True)
    ]


def check_same_everywhere(description: Iterable[bytes]) -> None:
    if jax.process_count() > 1:
        (checksums,) = from_every_host([np.array([zlib.crc32(b"".join(description))])])
        if (checksums != checksums[0]).any():
            raise ValueError(
                f"params or chunk differs between process 0 and process {np.argmax(checksums != checksums[0])}. Give "
                "every process the whole batch, drawn with the same seed: sweep divides the work."
            )


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """An error in one process raises in all, which would otherwise wait for its results."""
    try:
        yield
    except Exception:
        from_every_host([np.array([True])])
        raise
    (failed,) = from_every_host([np.array([False])])
    if failed.any():
        raise RuntimeError(f"sweep stopped because fn raised an error in process {failed.argmax()}. See its output.")
