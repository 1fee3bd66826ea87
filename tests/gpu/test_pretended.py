"""Placement, memory checks and compiler options on GPUs, for which CPU devices stand in.

Four of them and a host need five devices, which JAX fixes at start-up. So one test here runs the others again in a new
process. Calls under `jit` are left out, since JAX itself then picks the program, for the real device.
"""

import contextlib
import os
import subprocess
import sys

import diffrax
import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi import selfcheck
from jaxepi.runtime import _compiling, eager_jit, on_host
from jaxepi.runtime._machine import Machine, using_machine

MB = 10**6
DECAY = je.Model(lambda t, y, p: (-p.rate * y.x,), ["x"], ["rate"])
# A thousand members take 8.8 MB.
TS = np.linspace(0, 1, 1100)


class Pretended(Machine):
    def __init__(self, count, has_host):
        self.gpus = jax.devices()[:count]
        self.cpus = jax.devices()[count : count + has_host]
        self.bytes = 60_000 * MB

    def devices(self, backend=None):
        if backend == "cpu" and not self.cpus:
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return self.cpus if backend == "cpu" else self.gpus

    def is_cpu(self, device):
        return device not in self.gpus

    def memory(self, device):
        return self.bytes


MACHINES = {"one": (1, True), "one alone": (1, False), "four": (4, True), "four alone": (4, False)}


@pytest.fixture(params=MACHINES)
def machine(request, monkeypatch):
    count, has_host = MACHINES[request.param]
    if jax.device_count() < count + has_host:
        pytest.skip("needs more devices, which a test below gives it")
    monkeypatch.delenv("JAXEPI_PROGRAM", raising=False)
    pretended = Pretended(count, has_host)
    with using_machine(pretended):
        yield pretended


def on(*names):
    return pytest.mark.parametrize("machine", names, indirect=True)


@pytest.mark.slow
def test_with_five_devices():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "5"}
    command = [sys.executable, "-m", "pytest", "-q", "-m", "", "-k", "four", __file__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr


def rates(*shape):
    return np.linspace(0.5, 1, np.prod(shape)).reshape(shape)


def decay(rate, **options):
    return je.simulate(DECAY, {"rate": rate}, [1], TS, **options)["x"]


def checked_decay(rate):
    found = je.simulate(DECAY, {"rate": rate}, [1], TS).ys
    np.testing.assert_allclose(np.asarray(found)[..., 0], np.exp(-np.asarray(rate)[..., None] * TS), rtol=1e-5)
    return found


def r0(beta):
    return je.r0(je.models.sir, {"beta": beta, "gamma": 0.2, "N": 1}, [1, 0, 0])


def largest_share(array):
    return max(shard.data.nbytes for shard in array.addressable_shards)


@pytest.mark.parametrize("function, exact", [(decay, lambda x: np.exp(-x[:, None] * TS)), (r0, lambda x: x / 0.2)])
def test_results_of_unplaced_inputs_combine_with_any_array(function, exact, machine):
    elsewhere = jax.device_put(0.0, jax.devices()[-1])
    for count in (1000, 1001):
        difference = function(rates(count)).mean() - function(rates(100)).mean() + elsewhere
        assert difference == pytest.approx(exact(rates(count)).mean() - exact(rates(100)).mean(), abs=1e-6)


@pytest.mark.parametrize("function", [decay, r0])
def test_a_batch_compiles_nothing_the_second_time(function, machine, compilations):
    machine.bytes = 16 * MB
    for batch in (rates(1000), rates(1001), rates(10, 100), jax.device_put(rates(100), machine.gpus[-1])):
        function(batch)
        compilations.clear()
        function(batch)
        assert compilations == []


@on("four", "four alone")
@pytest.mark.parametrize("shape", [(1000,), (1024,), (20, 50)])
def test_an_output_too_large_for_one_device_is_split_evenly(shape, machine):
    machine.bytes = 4 * MB
    found = checked_decay(rates(*shape))
    assert largest_share(found) == found.nbytes / 4
    small = checked_decay(rates(100))
    assert found.mean() - small.mean() == pytest.approx(np.asarray(found).mean() - np.asarray(small).mean())


@on("four")
@pytest.mark.parametrize("function", [decay, jax.vmap(decay)], ids=["batch", "vmap"])
@pytest.mark.parametrize("shape", [(8001,), (10, 800)])
def test_one_that_cannot_be_split_evenly_is_refused(shape, function, machine):
    machine.bytes = 30 * MB
    with pytest.raises(ValueError, match=rf"needs 70 MB.* 30 MB.* now {shape[0]:,}, is a multiple of 4"):
        function(rates(*shape))


@on("four")
def test_or_lies_on_one_device_if_it_fits_there(machine):
    machine.bytes = 16 * MB
    assert checked_decay(rates(10, 100)).devices() == {machine.gpus[0]}


@on("one", "four")
def test_work_that_stays_on_one_device_has_only_its_memory(machine):
    machine.bytes = 4 * MB
    calls = [
        lambda: decay(jax.device_put(rates(1000), machine.gpus[-1])),
        lambda: decay(rates(1000), program="diffrax"),
        lambda: decay(rates(1000), solver=diffrax.Kvaerno5()),
        lambda: jax.jit(decay)(rates(1000)),
        lambda: je.simulate(DECAY, {"rate": rates(100)}, [1], np.linspace(0, 1, 11_000)),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="needs 9 MB, but the memory here is 4 MB"):
            call()


@on("four")
def test_a_sweeps_chunks_can_be_split_evenly(machine):
    machine.bytes = 4 * MB
    found = je.sweep(lambda p: np.asarray(decay(p["rate"]))[:, -1], {"rate": rates(1997)}, chunk=1001)
    np.testing.assert_allclose(found, np.exp(-rates(1997)), rtol=1e-5)


@on("four")
def test_results_follow_inputs_that_are_placed(machine):
    mesh = jax.sharding.Mesh(np.array(machine.gpus), "x")
    assert checked_decay(jax.device_put(rates(100), machine.gpus[-1])).devices() == {machine.gpus[-1]}
    machine.bytes = 16 * MB
    found = checked_decay(jax.device_put(rates(1000), jax.NamedSharding(mesh, jax.P("x"))))
    assert found.sharding.mesh == mesh and largest_share(found) == found.nbytes / 4


@pytest.fixture
def options_by_device(monkeypatch):
    """For each device that an eager call used, whether its calls were given the CPU's compiler options."""
    options_for = _compiling._options_for
    found = {}

    def recorded(arguments, effort):
        options = options_for(arguments, effort)
        found.setdefault(jax.jit(lambda: 0)().device, set()).add(bool(options))
        return options

    monkeypatch.setattr(_compiling, "_options_for", recorded)
    return found


@on("one", "four")
@pytest.mark.parametrize("host_first", [True, False])
def test_compiler_options_belong_to_a_device(host_first, machine, options_by_device):
    doubled = eager_jit(lambda x: 2 * x)
    for is_small in (host_first, not host_first):
        with on_host() if is_small else contextlib.nullcontext():
            assert doubled(1.0) == 2
    assert options_by_device == {machine.cpus[0]: {True}, machine.gpus[0]: {False}}


@on("one")
def test_inputs_placed_on_the_host_are_solved_there(machine, options_by_device):
    (host,) = machine.cpus
    assert r0(jax.device_put(0.5, host)).devices() == {host}
    options_by_device.clear()
    assert checked_decay(jax.device_put(0.5, host)).devices() == {host}
    assert options_by_device == {host: {True}}


DAYS = np.arange(1.0, 6)


def counts(*regions):
    return je.Observed((DAYS, np.broadcast_to(np.round(1e5 * np.exp(-0.3 * DAYS)), (*regions, 5))), "x", je.Poisson())


def assert_fits(*regions):
    fit = je.fit(DECAY, {}, [1e5], counts(*regions), {"rate": (0.01, 2)}, starts=4)
    np.testing.assert_allclose(fit.params["rate"], 0.3, rtol=1e-3)


@pytest.mark.slow
@on("one")
def test_a_small_fit_runs_on_the_host_and_leaves_its_options_there(machine, options_by_device):
    assert_fits()
    assert options_by_device[machine.cpus[0]] == {True}
    assert_fits(80)
    assert options_by_device == {machine.cpus[0]: {True}, machine.gpus[0]: {False}}


@pytest.mark.slow
@on("one alone", "four alone")
def test_a_fit_needs_no_host(machine, options_by_device):
    assert_fits()
    assert options_by_device == {machine.gpus[0]: {False}}


@pytest.mark.slow
@on("one alone")
def test_nor_does_the_sampler(machine):
    stats = pytest.importorskip("scipy.stats")
    pytest.importorskip("numpyro")
    priors = {"rate": stats.uniform(0.1, 0.4)}
    posterior = je.fitting.sample_posterior(DECAY, {}, [1e5], counts(), priors, chains=2, draws=400, warmup=200)
    assert float(posterior.posterior["rate"].mean()) == pytest.approx(0.3, rel=0.01)


@pytest.mark.slow
@on("one alone")
def test_nor_does_continuation(machine):
    diagram = je.continuation(je.models.sis, {"gamma": 0.2, "N": 1}, "beta", (0.1, 0.4), y0=[1, 0])
    assert [point.value for point in diagram.points] == pytest.approx([0.2])


@pytest.mark.slow
@on("four alone")
def test_the_self_check_passes(machine, monkeypatch, capsys):
    monkeypatch.setitem(selfcheck._TIMED_MEMBERS, "accelerator", 1000)
    monkeypatch.setattr(selfcheck, "_CHECKS", {"decay": lambda beta, program: decay(beta, program=program)})
    monkeypatch.setattr(selfcheck, "_print_speeds", lambda beta: None)
    machine.bytes = 16 * MB
    assert selfcheck.main([]) == 0
    assert "no GPU" not in capsys.readouterr().out
