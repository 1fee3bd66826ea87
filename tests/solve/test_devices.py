"""The same answers on any devices and any number of processes.

JAX fixes how many there are at start-up, so each number needs a new process.
"""

import os
import socket
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.solve.programs import _fusion
from tests.solve.devices_worker import BETAS, TS

WORKER = Path(__file__).with_name("devices_worker.py")


def run_workers(folder, devices, *arguments):
    """A process for each list of arguments, all at once."""
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": str(WORKER.parents[2]),
        "no_proxy": "127.0.0.1",
    }
    outputs = [folder / f"{i}.npz" for i in range(len(arguments))]
    commands = [
        [sys.executable, WORKER, output, *map(str, own)] for output, own in zip(outputs, arguments, strict=True)
    ]
    workers = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    return [dict(np.load(output)) for output in outputs]


def by_scipy(betas):
    def field(t, y):
        S, I = y.reshape(2, -1)
        return np.concatenate([-betas * S * I, (betas * S - 0.2) * I])

    start = np.repeat([0.99, 0.01], len(betas))
    return solve_ivp(field, TS[[0, -1]], start, "DOP853", TS, rtol=1e-12, atol=1e-16).y[len(betas) :]


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory):
    return run_workers(tmp_path_factory.mktemp("one"), 1, [])[0]


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2, 3])
def test_results_do_not_depend_on_the_number_of_devices(devices, on_one_device, tmp_path):
    found = on_one_device if devices == 1 else run_workers(tmp_path, devices, [])[0]
    assert found["devices"] == devices and found["devices_of_doubled"].tolist() == [devices]
    np.testing.assert_array_equal(found["doubled"], 2 * BETAS)
    for way in ("eager", "jit", "sweep", "sweep_of_jit"):
        np.testing.assert_allclose(found[way], by_scipy(BETAS), rtol=1e-4, err_msg=way)
        np.testing.assert_allclose(found[way], on_one_device["eager"], rtol=1e-8, err_msg=way)
    slopes = (by_scipy(BETAS + 1e-5) - by_scipy(BETAS - 1e-5))[:, 2] / 2e-5
    np.testing.assert_allclose(found["grad"], slopes, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(found["grad"], on_one_device["grad"], rtol=1e-8, atol=1e-10)


@pytest.mark.internals
@pytest.mark.slow
def test_two_processes_share_a_sweep_and_both_get_all_of_it(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = run_workers(tmp_path, 2, [port, 0], [port, 1])
    assert len(first["mine"]) == len(second["mine"]) == 601
    np.testing.assert_array_equal(np.union1d(first["mine"], second["mine"]), BETAS)
    np.testing.assert_array_equal(first["I"], second["I"])
    np.testing.assert_allclose(first["I"], by_scipy(BETAS), rtol=1e-4)
    for found in (first, second):
        np.testing.assert_array_equal(found["high"], BETAS > 0.5, strict=True)
        assert found["one_member"].tolist() == [6] and found["of_jit"].tolist() == list(range(0, 22, 2))
        assert found["first"] == pytest.approx(0.8, abs=1e-3)
        assert len(found["warnings"]) == 1 and "1 of 11 members" in found["warnings"][0]
        assert "same seed" in str(found["other_seed"])
    assert "ZeroDivisionError" in str(first["one_fails"]) and "error in process 0" in str(second["one_fails"])


DECAY = je.Model(lambda t, y, p: (-p.rate * y.x,), ["x"], ["rate"])
RATES = np.linspace(0.5, 1, 8192)
several_devices = pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices")


def remaining(rate):
    return je.simulate(DECAY, {"rate": rate}, [1], [0, 1])["x"][..., -1]


def assert_lies_on(devices, found, expected):
    assert found.devices() == set(devices)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.internals
@several_devices
def test_one_trace_serves_a_large_batch_wherever_it_is_placed_later():
    devices = jax.devices()
    jitted = jax.jit(remaining)
    unplaced = jitted(RATES)
    assert_lies_on(devices, unplaced, np.exp(-RATES))
    assert type(unplaced.sharding) is jax.NamedSharding
    assert len(RATES) % len(devices) or not unplaced.is_fully_replicated

    assert_lies_on(devices[1:2], jitted(jax.device_put(RATES, devices[1])), np.exp(-RATES))
    assert_lies_on(devices[1:2], jax.lax.map(jitted, jax.device_put(RATES[None], devices[1])), np.exp(-RATES)[None])
    # Backwards, so that they are not the CPU's own list even where it has only two.
    two = jax.NamedSharding(jax.sharding.Mesh(np.array(devices[::-1][:2]), "x"), jax.P("x"))
    for found in jax.jit(lambda rate: (jitted(rate),) * 2, out_shardings=(two, None))(RATES):
        assert_lies_on(two.device_set, found, np.exp(-RATES))
        assert type(found.sharding) is jax.NamedSharding


@pytest.mark.slow
@pytest.mark.internals
@several_devices
def test_so_does_one_trace_of_its_gradients():
    slopes = jax.jit(jax.vmap(jax.grad(remaining)))
    assert_lies_on(jax.devices(), slopes(RATES), -np.exp(-RATES))
    assert_lies_on(jax.devices()[-1:], slopes(jax.device_put(RATES, jax.devices()[-1])), -np.exp(-RATES))


@pytest.mark.internals
def test_the_trial_of_the_fused_loop_passes_inside_shard_map():
    def trial(x):
        assert _fusion._xla_takes_the_mark.__wrapped__()
        return x

    mesh = jax.sharding.Mesh(np.array(jax.devices()), "x")
    jax.jit(jax.shard_map(trial, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())).trace(1.0)


@pytest.mark.slow
@several_devices
def test_a_gradient_in_what_all_share_counts_stiff_members_and_others_once():
    relaxation = je.Model(lambda t, y, p: (p.rate * (p.level - y.x),), ["x"], ["rate", "level"])
    rates = np.append(RATES[::4], 1e6)

    def total(level):
        options = {"adjoint": diffrax.RecursiveCheckpointAdjoint()}
        return je.simulate(relaxation, {"rate": rates, "level": level}, [2], [0, 1], **options)["x"][:, -1].sum()

    assert jax.grad(total)(1.0) == pytest.approx((1 - np.exp(-rates)).sum(), rel=1e-6)
