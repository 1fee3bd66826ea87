"""Run by test_devices.py in a process of its own: python devices_worker.py OUTPUT [PORT PROCESS]"""

import functools
import sys
import warnings

import jax
import numpy as np

import jaxepi as je

# Divisible by neither 2 nor 3, and large enough to be spread.
BETAS = np.linspace(0.25, 0.9, 1201)
TS = np.linspace(0, 60, 7)
Y0 = {"S": 0.99, "I": 0.01}


def prevalence(p):
    return je.simulate(je.models.sir, p | {"gamma": 0.2, "N": 1.0}, Y0, TS, save=["I"])["I"]


def on_local_devices():
    jitted = jax.jit(prevalence)
    seen = []

    @jax.jit
    def doubled(p):
        jax.debug.inspect_array_sharding(p["beta"], callback=lambda sharding: seen.append(len(sharding.device_set)))
        return 2 * p["beta"]

    return {
        "devices": jax.local_device_count(),
        "eager": prevalence({"beta": BETAS}),
        "jit": jitted({"beta": BETAS}),
        "grad": jax.grad(lambda beta: prevalence({"beta": beta})[:, 2].sum())(BETAS),
        "sweep": je.sweep(prevalence, {"beta": BETAS}, chunk=700),
        "sweep_of_jit": je.sweep(jitted, {"beta": BETAS}, chunk=700),
        "doubled": je.sweep(doubled, {"beta": BETAS}, chunk=700),
        "devices_of_doubled": seen,
    }


def on_two_hosts(port, process):
    # Gloo would listen on the address of the machine's name, and JAX has no public option for that.
    native = jax._src.lib._jax
    native.make_gloo_tcp_collectives = functools.partial(native.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    mine = []

    def recorded(p):
        mine.extend(p["beta"])
        return {"I": prevalence(p), "high": p["beta"] > 0.5}

    def error_of(fn, params):
        try:
            je.sweep(fn, params)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return ""

    result = je.sweep(recorded, {"beta": BETAS}, chunk=700)
    with warnings.catch_warnings(record=True) as caught:
        je.sweep(lambda p: np.where(p["a"] == 9, np.nan, 1), {"a": np.arange(11)}, chunk=2)
    return result | {
        "mine": mine,
        "warnings": [str(warning.message) for warning in caught],
        "one_member": je.sweep(jax.jit(lambda p: 2 * p["a"]), {"a": [3]}),
        "of_jit": je.sweep(jax.jit(lambda p: 2 * p["a"]), {"a": np.arange(11)}, chunk=4),
        "first": je.sensitivity.sobol(lambda p: p["a"] + 2 * p["b"], {"a": (0, 1), "b": (0, 1)}).first["b"],
        "other_seed": error_of(lambda p: p["a"], {"a": np.random.default_rng(process).random(5)}),
        "one_fails": error_of(lambda p: p["a"] * (1 / process), {"a": np.arange(5)}),
    }


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    np.savez(output, **(on_two_hosts(*map(int, cluster)) if cluster else on_local_devices()))
