"""Most of a test's time goes on tracing and compiling programs that run once, so the tests make both cheap.

The settings are environment variables, which reach the workers and the processes that tests start.
"""

import gc
import os
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

UNOPTIMISED = "JAX_DISABLE_MOST_OPTIMIZATIONS"
SETTINGS = {
    UNOPTIMISED: "1",
    "JAX_COMPILATION_CACHE_DIR": str(Path(__file__).parents[1] / ".pytest_cache" / "d" / "jax"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "OPENBLAS_NUM_THREADS": "1",
    "MPLBACKEND": "Agg",
}
HURRIED_FLAGS = " --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    # The older code generator takes half the time. Later versions of XLA abort on this flag.
    HURRIED_FLAGS += " --xla_cpu_use_fusion_emitters=false"
OWN_FLAGS = os.environ.get("XLA_FLAGS", "").removesuffix(HURRIED_FLAGS)

# JAX reads these when it is imported, which a folder's own conftest.py may do before any hook runs.
for name, value in SETTINGS.items():
    os.environ.setdefault(name, value)
IS_HURRIED = os.environ[UNOPTIMISED] == "1"
if IS_HURRIED:
    os.environ["XLA_FLAGS"] = OWN_FLAGS + HURRIED_FLAGS
# Tracing makes millions of objects that live on, which the collector would search again and again.
gc.set_threshold(100_000, 20, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in ("data", "released"):
            item.add_marker("libraries")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Turn the optimiser on for a marked test and its fixtures. A function that is already compiled stays as it is."""
    if not (IS_HURRIED and item.get_closest_marker("optimised")):
        return (yield)
    import jax

    # XLA reads its flags once, and must do so before they are changed for the test's own processes.
    jax.devices()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(UNOPTIMISED, "0")
        patch.setenv("XLA_FLAGS", OWN_FLAGS)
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
