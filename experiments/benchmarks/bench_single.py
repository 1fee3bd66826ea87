"""One of W1's members at a time, warm, with the checking of its arguments."""

from collections.abc import Iterator

import numpy as np

from .bench_w1 import ODEINT_TOLERANCE, simulate
from .measure import Row, timed_in_turn
from .peers import scipy_odeint
from .workloads import VARIED, draws, error, reference, table

COUNT = 100


def run() -> Iterator[Row]:
    varied = draws(COUNT)
    exact, members = reference(varied), [dict(zip(VARIED, row, strict=True)) for row in table(varied).tolist()]
    solves = {
        "jaxepi": lambda: [simulate(member).block_until_ready() for member in members],
        "SciPy odeint": lambda: scipy_odeint(table(varied))(ODEINT_TOLERANCE),
    }
    for method, (_, best, ys) in timed_in_turn(solves, rounds=10).items():
        yield Row("one solve", method, best / COUNT, "solve", error=error(np.array(ys), exact))
