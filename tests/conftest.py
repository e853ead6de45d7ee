import os

# Before JAX starts: a second host device shows where results end up, and unoptimised code compiles faster.
os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("JAX_ENABLE_X64", "true")
os.environ.setdefault("MPLBACKEND", "Agg")

import re
from pathlib import Path

import hypothesis
import pytest

from tests.backends import BACKENDS, NUMPY_ONLY

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
hypothesis.settings.load_profile("seeded")


_EXTRAS = "anndata|cupy|dask|h5py|jax|matplotlib|pandas|polars|scanpy|skfolio|sklearn|torch"
_EXTRAS += "|benchmarks|tests.result.test_saving"  # which import some of those


def pytest_ignore_collect(collection_path):
    """A NumPy-only run leaves out the files that import an extra, which need not be installed."""
    if NUMPY_ONLY and collection_path.suffix == ".py":
        return (
            bool(re.search(rf"^(import|from) ({_EXTRAS})\b", collection_path.read_text("utf-8"), re.MULTILINE)) or None
        )
    return None


def pytest_runtest_setup(item):
    if NUMPY_ONLY and item.get_closest_marker("slow"):
        pytest.skip("slow")
    if item.get_closest_marker("thorough_on_jax") and "[jax" in item.name and "PSS_THOROUGH" not in os.environ:
        pytest.skip("it compiles for long; set PSS_THOROUGH")


@pytest.fixture(params=BACKENDS, ids=lambda backend: backend.name)
def backend(request):
    return request.param


@pytest.fixture(params=[b for b in BACKENDS if b.library != "strict"], ids=lambda backend: backend.name)
def named_backend(request):
    """The backends that `backend=` can name."""
    return request.param


@pytest.fixture(params=["paper", "adaptive"])
def method(request):
    return request.param


@pytest.fixture(scope="session")
def real_data():
    if "PSS_DATA" not in os.environ:
        pytest.skip("set PSS_DATA to the folder of real data sets")
    return Path(os.environ["PSS_DATA"]).resolve()
