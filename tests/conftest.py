import os
import tempfile
from pathlib import Path

# The tests' problems are tiny, so compiling them costs far more than running them.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="jaxemu-tests-")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # Under pytest, long stacks slow every lowering.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--cuda", action="store_true", help="also fail unless every kernel lowers for CUDA")
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_configure(config):
    if config.getoption("--cuda"):
        config.pluginmanager.import_plugin("cuda_lowering")


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_code(request):
    """The library drops its compiled code when it has too much, which must not happen while a test counts."""
    from jaxemu_kernels.staging import code_space

    maps = Path("/proc/self/maps")
    crowded = code_space.programs > 128 or (maps.exists() and maps.read_bytes().count(b"\n") > 12_000)
    if crowded and hasattr(request.module, "compilations"):
        code_space.drop()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def off_cpu():
    """The test takes the branches that are meant for other devices."""
    from bench import counts

    with counts.off_cpu() as asked:
        yield asked


@pytest.fixture
def lenient():
    """For calls into other libraries, which rely on JAX's implicit promotions."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
