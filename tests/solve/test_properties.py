"""What holds for any parameters: seeded random draws, and each transformation of JAX."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from experiments.benchmarks import workloads

pytestmark = pytest.mark.accelerator(devices=1)

SEIRS, TS = je.models.seirs, np.linspace(0, 400, 81)
Y0 = {"S": 9990, "I": 10}


def draws(count, seed=0):
    random = np.random.default_rng(seed)
    ranges = {"beta": (0.05, 5), "sigma": (0.05, 5), "gamma": (0.02, 2), "omega": (1e-4, 0.5)}
    return {name: np.exp(random.uniform(*np.log(ends), count)) for name, ends in ranges.items()} | {"N": 1e4}


@pytest.fixture(autouse=True)
def strict_ranks():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="module")
def batch():
    return je.simulate(SEIRS, draws(700), Y0, TS, save=[*SEIRS.states, *SEIRS.flows])


def test_population_is_conserved(batch):
    assert batch.ok.all()
    np.testing.assert_allclose(sum(batch[state] for state in SEIRS.states), 1e4, rtol=1e-11)


def test_nothing_is_negative(batch):
    assert (batch.ys >= 0).all()


def test_flows_add_up_to_the_change_in_each_state(batch):
    assert (batch["onset"][:, 0] == 0).all()
    change = batch["onset"] - batch["recovery"]
    np.testing.assert_allclose(np.diff(batch["I"]), change[:, 1:], atol=1e-8)


def test_batch_equals_its_members_alone(batch):
    for member in (0, 31, 32, 513, 699):
        own = {name: value[member] if np.ndim(value) else value for name, value in draws(700).items()}
        alone = je.simulate(SEIRS, own, Y0, TS, save=batch.names)
        np.testing.assert_allclose(alone.ys, batch.ys[member], rtol=1e-5)


def test_jit_and_vmap_agree_with_an_eager_call(batch):
    params = {name: value[:150].reshape(3, 50) for name, value in draws(700).items() if name != "N"}
    sol = jax.jit(jax.vmap(lambda p: je.simulate(SEIRS, p | {"N": 1e4}, Y0, TS, save=batch.names)))(params)
    assert sol.ok.shape == (3, 50)
    # One member falls past 1e-250, where relative accuracy ends.
    np.testing.assert_allclose(sol["I"].reshape(150, -1), batch["I"][:150], rtol=1e-5, atol=1e-255)


def test_benchmark_members_are_accurate():
    varied = workloads.draws(32)
    sol = je.simulate(je.models.seirs_nonmonotone, workloads.FIXED | varied, workloads.Y0, workloads.DAYS)
    assert workloads.error(sol.ys, workloads.reference(varied)) < 1e-5


def outcome(x, **options):
    beta, T, I0, t0, last, power = x
    params = {"b": 2, "d": 0.002, "alpha": 0.01, "gamma": 0.02, "epsilon": 0.3, "k": 0.15, "d1": 0.01, "p": power}
    params |= {"beta": je.piecewise([T], [beta / 1000, beta / 3000]), "I0": I0}
    ts, start = jnp.array([5.0, 12.0, 30.0, last]), lambda p: {"S": 1000 - p.I0, "I": p.I0}
    sol = je.simulate(je.models.seirs_nonmonotone, params, start, ts, t0=t0, save=["I", "onset"], **options)
    return jnp.log(sol.ys).sum()


X = np.array([0.6, 17.0, 5.0, 1.0, 60.0, 1.3])


def central_differences(function, x):
    return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in np.diag(1e-4 * x)])


def test_gradient_in_every_kind_of_input():
    np.testing.assert_allclose(
        jax.grad(outcome)(X), central_differences(lambda x: outcome(x, rtol=1e-12), X), rtol=2e-4
    )


@pytest.mark.slow
def test_hessian_in_every_kind_of_input():
    gradient = jax.jit(jax.grad(lambda x: outcome(x, rtol=1e-11)))
    hessian = jax.hessian(lambda x: outcome(x, rtol=1e-9))(X)
    np.testing.assert_allclose(hessian, central_differences(gradient, X), rtol=1e-3, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"solver": diffrax.Dopri8()}, {"solver": diffrax.Kvaerno5(), "adjoint": diffrax.RecursiveCheckpointAdjoint()}],
    ids=["explicit", "implicit"],
)
def test_diffrax_solvers_and_adjoints(options):
    value, gradient = jax.value_and_grad(lambda x: outcome(x, rtol=1e-9, **options))(X)
    np.testing.assert_allclose(value, outcome(X, rtol=1e-12), rtol=1e-7)
    np.testing.assert_allclose(gradient, central_differences(lambda x: outcome(x, rtol=1e-12), X), rtol=1e-4)


@pytest.mark.slow
def test_stiff_model_and_its_gradient():
    """Robertson's reactions."""

    def field(t, y, p):
        slow, middle, fast = p.k * y.A, 1e4 * y.B * y.C, 3e7 * y.B**2
        return middle - slow, slow - middle - fast, fast

    model, ts = je.Model(field, ["A", "B", "C"], ["k"]), np.array([0, 0.1, 10, 1e3, 1e5])

    def reference(k):
        def rates(t, y):
            return [1e4 * y[1] * y[2] - k * y[0], k * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]

        return solve_ivp(rates, (0, 1e5), [1, 0, 0], "Radau", ts, rtol=1e-10, atol=1e-18).y.T

    ys, slopes = jax.jvp(lambda k: je.simulate(model, {"k": k}, {"A": 1}, ts).ys, (0.04,), (1.0,))
    np.testing.assert_allclose(ys, reference(0.04), rtol=1e-5)
    np.testing.assert_allclose(slopes, (reference(0.04001) - reference(0.03999)) / 2e-5, rtol=1e-3)


@pytest.mark.internals
@pytest.mark.slow
def test_inside_a_users_shard_map():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("x",))
    betas, split = np.linspace(0.3, 0.6, 4 * mesh.size), jax.sharding.PartitionSpec("x")

    def final(beta):
        return je.simulate(je.models.sir, {"beta": beta, "gamma": 0.2, "N": 1e4}, Y0, [0, 50])["R"][:, -1]

    with pytest.raises(ValueError, match=r"params\['beta'\].*Pass check_vma=False"):
        jax.shard_map(final, mesh=mesh, in_specs=split, out_specs=split)(betas)
    sharded = jax.jit(jax.shard_map(final, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))
    np.testing.assert_allclose(sharded(betas), final(betas), rtol=1e-6)


@pytest.mark.internals
@pytest.mark.slow
def test_lowers_for_cuda_without_leaving_the_device():
    def total(beta):
        params = workloads.FIXED | workloads.draws(40) | {"beta": beta}
        return je.simulate(je.models.seirs_nonmonotone, params, workloads.Y0, workloads.DAYS).ys.sum()

    for function in (total, jax.grad(total)):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(np.full(40, 4e-7)).mlir_module()
        assert "stablehlo.while" in text
        assert "custom_call" not in text
