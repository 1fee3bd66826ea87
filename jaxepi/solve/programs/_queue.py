"""The order in which a batch's members are solved.

The lanes of a block wait for its slowest, so members that need about as many attempts should share one. A sample of
blocks from all over the batch goes first. A regression on their inputs then predicts the attempts of the rest. The
order changes no result.
"""

import math

import numpy as np
from jaxtyping import Float, Int

MemberIndices = Int[np.ndarray, " member"]

# With more inputs than this for each member, the regression would cost more than it saves.
_MOST_INPUTS = 16
_SAMPLE_FOR_EACH_INPUT = 32
# The sample is at most one member in this many.
_LEAST_BATCH = 8


def split_off_sample(count: int, inputs: int, lanes: int, at_once: int) -> tuple[MemberIndices, MemberIndices]:
    """The sample, which may be empty, and the rest. It is a multiple of the members that the cores take `at_once`."""
    members = np.arange(count)
    size = at_once * math.ceil(_SAMPLE_FOR_EACH_INPUT * inputs / at_once)
    if lanes == 1 or not 0 < inputs <= _MOST_INPUTS or _LEAST_BATCH * size > count:
        return members[:0], members
    starts = lanes * np.linspace(0, count // lanes - 1, size // lanes).astype(int)
    sample = (starts[:, None] + np.arange(lanes)).ravel()
    return sample, np.delete(members, sample)


def in_order_of_cost(
    inputs: Float[np.ndarray, "member input"],
    sample: MemberIndices,
    attempts: np.ndarray,
    rest: MemberIndices,
    lanes: int,
) -> MemberIndices:
    """The `rest` with the slowest first, unless the sample's `attempts` show that their own order does as well."""
    features = _features(inputs)
    known = features[:, sample].astype(float)
    # Unlike `@`, einsum starts no threads, which would compete with ours.
    weights = np.linalg.lstsq(np.einsum("im,jm->ij", known, known), np.einsum("im,m->i", known, attempts))[0]
    predicted = np.einsum("im,i->m", features, weights.astype(np.float32))

    def block_attempts(attempts: np.ndarray) -> float:
        return attempts.reshape(-1, lanes).max(1).sum()

    if block_attempts(attempts[np.argsort(predicted[sample])]) >= block_attempts(attempts):
        return rest
    return rest[np.argsort(-predicted[rest])]


def _features(inputs: Float[np.ndarray, "member input"]) -> Float[np.ndarray, "feature member"]:
    """A constant, and each input and its square. An input that is always positive is taken as its logarithm."""
    features = [np.ones(len(inputs), np.float32)]
    with np.errstate(all="ignore"):
        for values in np.ascontiguousarray(inputs.T, np.float32):
            values = np.log(values) if values.min() > 0 else values
            standard = (values - values.mean()) / values.std()
            if np.isfinite(standard).all():
                features += [standard, standard**2]
    return np.array(features)
