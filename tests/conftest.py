"""Most of a test's time goes on tracing and compiling programs that run once, so the tests make both cheap.

The settings are environment variables, which reach the workers and the processes that tests start.
"""

import gc
import os
import sys
from importlib.metadata import version

import pytest

UNOPTIMISED = "JAX_DISABLE_MOST_OPTIMIZATIONS"
# The older code generator compiles sooner. Later versions of XLA abort on this flag.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test's programs as for a user")


def pytest_configure(config):
    os.environ.setdefault("MPLBACKEND", "Agg")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if hasattr(config, "cache"):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("jax")))
    if not config.getoption("optimised"):
        os.environ[UNOPTIMISED] = "1"
        os.environ["XLA_FLAGS"] = flags_of_the_user() + OLD_EMITTERS
    # Tracing makes millions of objects that live on, which the collector would search again and again.
    gc.set_threshold(100_000, 20, 100)


def flags_of_the_user():
    return os.environ.get("XLA_FLAGS", "").replace(OLD_EMITTERS, "")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in ("data", "released"):
            item.add_marker("libraries")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Turn the optimiser on for a marked test and its fixtures. A function that is already compiled stays as it is."""
    if item.config.getoption("optimised") or not item.get_closest_marker("optimised"):
        return (yield)
    import jax

    # XLA reads its flags once, and must do so before they are changed for the test's own processes.
    jax.devices()
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv(UNOPTIMISED)
        patch.setenv("XLA_FLAGS", flags_of_the_user())
        jax.config.update("jax_disable_most_optimizations", False)
        try:
            return (yield)
        finally:
            jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def compilations():
    """A list that grows whenever JAX lowers a program."""
    import jax.monitoring

    events = []

    def record(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)
