"""Check that this machine's GPU gives the same results as its CPU and as Diffrax, and time it beside plain Diffrax.

    python -m jaxepi.selfcheck

Without a GPU, the accelerator's program runs on the CPU. The exit status is 1 if any result differs, or if a call
that is repeated compiles again.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxepi as je

from .runtime import ProgramName, machine, runs_on_cpu

_DAYS = np.arange(366.0)
_FIXED = {"gamma": 0.15, "omega": 1 / 200, "N": 1e6}
_Y0 = np.array([1e6 - 10, 10, 0])
_RTOL = 1e-6
# Rounding can make two devices choose different steps, so they agree only as closely as each is right.
_ALLOWED = 100 * _RTOL
# An accelerator needs a large batch to show its speed. These are padded and trimmed, as most batches are.
_TIMED_MEMBERS = {"cpu": 250, "accelerator": 32_000}
_FEW_MEMBERS = 64
# JAX reports this whenever it makes a program, even one that it then finds in its cache on disk.
_LOWERING = "/jax/core/compile/jaxpr_to_mlir_module_duration"

# Of the members' values of beta and a program. The result has the members first.
Check = Callable[[np.ndarray, ProgramName], Any]


def _trajectories(beta: np.ndarray, program: ProgramName) -> jax.Array:
    return je.simulate(je.models.sirs, _FIXED | {"beta": beta}, _Y0, _DAYS, rtol=_RTOL, program=program).ys


def _infections_and_slopes(beta: np.ndarray, program: ProgramName) -> np.ndarray:
    def infections(beta: jax.Array) -> jax.Array:
        params = _FIXED | {"beta": beta}
        return je.simulate(je.models.sirs, params, _Y0, _DAYS[:100:7], rtol=_RTOL, save="infection", program=program).ys

    few = beta[:_FEW_MEMBERS]
    return np.stack(jax.jvp(infections, (few,), (few,)), axis=-1)


def _r0(beta: np.ndarray, program: ProgramName) -> Any:
    """It runs no solver, so the second opinion is its closed form."""
    if program == "diffrax":
        return beta / _FIXED["gamma"]
    return je.r0(je.models.sirs, _FIXED | {"beta": beta[:_FEW_MEMBERS]}, _Y0)


_CHECKS: dict[str, Check] = {
    "trajectories": _trajectories,
    "a flow and its derivative": _infections_and_slopes,
    "R0": _r0,
}


@jax.jit
@jax.vmap
def _plain_diffrax(beta: Any) -> Any:
    def field(t: Any, y: Any, beta: Any) -> Any:
        S, I, R = y
        infection = beta * S * I / _FIXED["N"]
        recovery = _FIXED["gamma"] * I
        waning = _FIXED["omega"] * R
        return jnp.stack([waning - infection, infection - recovery, recovery - waning])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=_DAYS[0],
        t1=_DAYS[-1],
        dt0=None,
        y0=jnp.asarray(_Y0),
        args=beta,
        saveat=diffrax.SaveAt(ts=jnp.asarray(_DAYS)),
        stepsize_controller=diffrax.PIDController(rtol=_RTOL, atol=_RTOL),
    ).ys


def _difference(found: np.ndarray, expected: Any, *, of_peak: bool = False) -> float:
    """The largest among the `expected` members, relative to the value or its peak, plus one. NaN if one failed."""
    expected = np.asarray(expected)
    size = np.abs(expected)
    if of_peak and size.ndim > 1:
        size = size.max(axis=1, keepdims=True)
    return float(np.max(np.abs(found[: len(expected)] - expected) / (size + 1)))


def _compilations(function: Callable[[], Any]) -> int:
    events = []

    def record(event: str, duration_secs: float, **details: str | int) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        function()
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    return events.count(_LOWERING)


def _best_seconds(function: Callable[[], Any]) -> float:
    """Of three calls, of which the first may compile."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def _faults(check: Check, beta: np.ndarray) -> tuple[str, list[str]]:
    """A row of the table, and what is wrong in it."""
    found = np.asarray(check(beta, "gpu"))
    again = _compilations(lambda: check(beta, "gpu"))
    # Where JAX has no CPU, the CPU's program runs on the accelerator, for which a few members are work enough.
    host = machine().host()
    with jax.default_device(host):
        from_cpu = _difference(found, check(beta if host else beta[:_FEW_MEMBERS], "cpu"))
        # Diffrax takes other steps, so where a derivative passes through zero it has no digits in common with ours.
        from_diffrax = _difference(found, check(beta[:_FEW_MEMBERS], "diffrax"), of_peak=True)
    differs = not (from_cpu <= _ALLOWED and from_diffrax <= _ALLOWED and np.isfinite(found).all())
    faults = ["DIFFERS"] * differs + ["COMPILES AGAIN"] * (again > 0)
    return f"{from_cpu:>8.0e}{from_diffrax:>9.0e}{again:>14}", faults


def _print_checks(beta: np.ndarray) -> set[str]:
    """Returns all that is wrong."""
    print(f"\nThe largest relative difference from two other programs, which may be up to {_ALLOWED:.0e},")
    print("and the compilations when a call is repeated, which should be none:")
    print(f"  {'':<28}{'CPU':>8}{'Diffrax':>9}{'compilations':>14}")
    found = set()
    for name, check in _CHECKS.items():
        row, faults = _faults(check, beta)
        print(f"  {name:<28}{row}  {', '.join(faults) or 'ok'}", flush=True)
        found.update(faults)
    return found


def _print_speeds(beta: np.ndarray) -> None:
    is_cpu = runs_on_cpu()
    kind = machine().devices()[0].device_kind
    place = "the CPU, with the CPU's program" if is_cpu else f"{kind}; Diffrax uses one device"
    print(f"\nA year of SIRS for {len(beta):,} members, after compiling, on {place}:")
    solves = {
        "jaxepi": functools.partial(_trajectories, beta, "cpu" if is_cpu else "gpu"),
        "plain Diffrax": functools.partial(_plain_diffrax, beta),
    }
    for name, solve in solves.items():
        print(f"  {name:<15}{1e6 * _best_seconds(solve) / len(beta):>8.3g} microseconds for each member", flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the checks and print their results.

    Args:
        arguments: The command line, by default that of this process.

    Returns:
        The exit status: 0 if all is well, 1 if results differ or a call compiles again, and 2 if float64 is off.
    """
    layout = argparse.RawDescriptionHelpFormatter
    argparse.ArgumentParser("python -m jaxepi.selfcheck", None, __doc__, formatter_class=layout).parse_args(arguments)
    devices = machine().devices()
    print(f"jaxepi {je.__version__} with JAX {jax.__version__}, on {len(devices)} x {devices[0].device_kind}.")
    if not jax.enable_x64.value:
        print("The check needs float64. Unset JAX_ENABLE_X64.")
        return 2
    if runs_on_cpu():
        print("JAX found no GPU, so the accelerator's program runs on the CPU. That says nothing of a GPU's speed.")
        print("If this machine has an NVIDIA GPU, install jaxepi with its extra `cuda` or `cuda13`.")

    count = _TIMED_MEMBERS["cpu" if runs_on_cpu() else "accelerator"]
    beta = np.random.default_rng(0).uniform(0.25, 0.9, count)
    faults = _print_checks(beta)
    if "DIFFERS" in faults:
        print("\nThe results DIFFER. JAX_PLATFORMS=cpu keeps jaxepi on the CPU's program until the cause is found.")
        return 1
    if faults:
        print("\nThe results agree, but a repeated call compiles again, so calls outside jax.jit will be slow.")
        return 1
    _print_speeds(beta)
    print("\nThe results agree.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
