"""The first call of each verb in a new process, with no compilation cache: imports, tracing and compiling."""

import os
import subprocess
import sys
from collections.abc import Iterator

from .measure import Row

SETUP = """
import time
import diffrax, jax, numpy as np
import jaxepi as je
from experiments.benchmarks import peers, workloads as w
model, batch = je.models.seirs_nonmonotone, w.draws(64)
one = w.FIXED | {name: float(values[0]) for name, values in batch.items()}
peak = lambda p: je.simulate(model, one | p, w.Y0, w.DAYS, save=["I"])["I"].max(-1)
cases = ([10, 20, 30, 40], [9, 80, 500, 2000])
start = time.perf_counter()
"""
# For each workload, jaxepi's call and then any peer's.
CALLS = {
    "first simulate": {
        "jaxepi": "je.simulate(model, one, w.Y0, w.DAYS)",
        "plain Diffrax": "peers.diffrax_member(peers.seirs_field, w.Y0, w.table(batch)[0], 1e-6)",
    },
    "first batch": {
        "jaxepi": "je.simulate(model, w.FIXED | batch, w.Y0, w.DAYS)",
        "plain Diffrax": "peers.plain_diffrax(w.table(batch))(1e-6)",
    },
    "first gradient": {
        "jaxepi": "jax.jit(jax.grad(peak))({'beta': 5e-7})",
        "plain Diffrax": "jax.jit(jax.grad(lambda x: peers.diffrax_member(peers.seirs_field, w.Y0, x, 1e-6).max()))"
        "(w.table(batch)[0])",
    },
    "first r0": {"jaxepi": "je.r0(model, one)"},
    "first equilibria": {"jaxepi": "je.equilibria(model, one)"},
    "first endemic_equilibrium": {"jaxepi": "je.endemic_equilibrium(model, one)"},
    "first continuation": {"jaxepi": "je.continuation(model, one, 'beta', (1e-8, 1e-6))"},
    "first loglik": {"jaxepi": "je.loglik(model, one, w.Y0, je.Observed(cases, 'I', je.Poisson()))"},
    "first fit": {"jaxepi": "je.fit(model, one, w.Y0, je.Observed(cases, 'I', je.Poisson()), {'beta': (1e-8, 1e-5)})"},
    "first sobol": {"jaxepi": "je.sensitivity.sobol(peak, {'beta': (3e-7, 9e-7), 'k': (0.1, 0.2)}, n=1024)"},
}


def run() -> Iterator[Row]:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    for workload, calls in CALLS.items():
        for method, call in calls.items():
            program = f"{SETUP}jax.block_until_ready({call})\nprint(time.perf_counter() - start)"
            output = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, check=True)
            yield Row(workload, method, float(output.stdout), "call")
