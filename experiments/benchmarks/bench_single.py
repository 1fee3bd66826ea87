"""One of W1's members at a time, warm, with the checking of its arguments."""

from collections.abc import Iterator

import numpy as np

from .bench_w1 import PEERS, simulate
from .measure import Row, timed
from .workloads import VARIED, draws, error, reference, table

COUNT = 100


def run() -> Iterator[Row]:
    varied = draws(COUNT)
    exact, members = reference(varied), [dict(zip(VARIED, row, strict=True)) for row in table(varied).tolist()]
    _, best, ys = timed(lambda: [simulate(member).block_until_ready() for member in members])
    yield Row("one solve", "jaxepi", best / COUNT, "solve", error=error(np.array(ys), exact))
    prepare, tolerance, _ = PEERS["SciPy odeint, one core"]
    _, best, ys = timed(lambda: prepare(table(varied))(tolerance))
    yield Row("one solve", "SciPy odeint", best / COUNT, "solve", error=error(ys, exact))
