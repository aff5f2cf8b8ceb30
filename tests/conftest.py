import gc
import importlib.util
import os
import signal
import subprocess
import sys

import jax
import jax.experimental
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("agg")
# Tracing makes millions of objects, each with a deep stack. Neither is worth looking at often.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)
if not hasattr(jax, "enable_x64"):  # JAX 0.7
    jax.enable_x64 = jax.experimental.enable_x64


# Where round-off and NaN matter, tests run the machine code that users get. The others skip
# LLVM's optimisations, and in a run of their own also XLA's slower code generator.
AS_SHIPPED = {"test_failures", "test_kernels", "test_linalg", "test_paper", "test_xla"}
QUICK_CODE = (
    "--xla_cpu_use_fusion_emitters=false "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion "
    "--xla_cpu_parallel_codegen_split_count=1"  # the other worker has the other core
)


def pytest_configure(config):
    if config.option.markexpr.startswith("not as_shipped") and not hasattr(config, "workerinput"):
        flags = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {QUICK_CODE}"}
        trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
        # XLA aborts on a flag that it does not know.
        if subprocess.run(trial, env=os.environ | flags, capture_output=True).returncode == 0:
            os.environ.update(flags)


def pytest_itemcollected(item):
    if item.module.__name__ in AS_SHIPPED:
        item.add_marker("as_shipped")
    if item.get_closest_marker("pardiso") and not importlib.util.find_spec("pypardiso"):
        reason = "pypardiso is not installed; `make test-pardiso` runs this on x86"
        item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture(autouse=True)
def _compile_as_marked(request):
    as_shipped = request.node.get_closest_marker("as_shipped") is not None
    jax.config.update("jax_disable_most_optimizations", not as_shipped)


@pytest.fixture(autouse=True)
def _promote_as_marked(request):
    mixes = request.node.get_closest_marker("mixes_types") is not None
    jax.config.update("jax_numpy_dtype_promotion", "standard" if mixes else "strict")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True, scope="module")
def _compile_for_this_module(request):
    jax.config.update("jax_disable_most_optimizations", request.module.__name__ not in AS_SHIPPED)
    yield
    jax.clear_caches()  # a process may map only so many pages of code


@pytest.fixture
def _ctrl_c_is_heard():
    """A shell has its background jobs ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def compilations():
    """A list that grows by the name of each program that XLA compiles."""
    events, listening = [], True

    def listen(event, duration, fun_name=None, **_):
        if listening and event.endswith("backend_compile_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    listening = False  # JAX 0.7 cannot remove one listener
