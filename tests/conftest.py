import os

# Before JAX starts: a second host device shows where results end up, and unoptimised code compiles faster.
os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("JAX_ENABLE_X64", "true")
os.environ.setdefault("MPLBACKEND", "Agg")

import importlib.util
import re
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.backends import BACKENDS, NUMPY_ONLY

if importlib.util.find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
    settings.load_profile("seeded")

_EXTRAS = (
    *("anndata", "array_api_strict", "cupy", "dask", "distributed", "h5py", "jax", "matplotlib", "mypy", "pandas"),
    *("PIL", "polars", "pypfopt", "scanpy", "skfolio", "sklearn", "torch", "transformers", "xarray", "zarr"),
)
_OPTIONAL = {*_EXTRAS, "hypothesis"}
_IMPORTS_AN_EXTRA = re.compile(rf"^(import|from) ({'|'.join(_EXTRAS)}|benchmarks|tests.saving.test_results)\b", re.M)


@contextmanager
def _skipped_without_optional_packages():
    """Turn the failure to import an optional package into a skip, also if another error has wrapped it."""
    try:
        yield
    except Exception as error:
        cause = error
        while cause is not None:
            if isinstance(cause, ModuleNotFoundError) and (cause.name or "").partition(".")[0] in _OPTIONAL:
                pytest.skip(f"needs {cause.name}", allow_module_level=True)
            cause = cause.__cause__ or cause.__context__
        raise


class _Module(pytest.Module):
    def collect(self):
        with _skipped_without_optional_packages():
            return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return _Module.from_parent(parent, path=module_path)


def pytest_ignore_collect(collection_path):
    """A NumPy-only run leaves out the files that import an extra, even if it is installed."""
    if NUMPY_ONLY and collection_path.suffix == ".py":
        return bool(_IMPORTS_AN_EXTRA.search(collection_path.read_text("utf-8"))) or None
    return None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with _skipped_without_optional_packages():
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    if NUMPY_ONLY and item.get_closest_marker("slow"):
        pytest.skip("slow")
    on_jax = item.get_closest_marker("thorough_on_jax") and re.search(r"[\[-]jax", item.name)
    if (on_jax or item.get_closest_marker("thorough")) and "PSS_THOROUGH" not in os.environ:
        pytest.skip("it takes long; set PSS_THOROUGH")
    with _skipped_without_optional_packages():
        return (yield)


@pytest.fixture(params=BACKENDS, ids=lambda backend: backend.name)
def backend(request):
    return request.param


@pytest.fixture(params=[b for b in BACKENDS if b.library != "strict"], ids=lambda backend: backend.name)
def named_backend(request):
    """The backends that `backend=` can name."""
    return request.param


@pytest.fixture(params=[b for b in BACKENDS if b.library == "torch"], ids=lambda backend: backend.name)
def torch_backend(request):
    return request.param


@pytest.fixture(params=["paper", "adaptive"])
def method(request):
    return request.param


@pytest.fixture(scope="session")
def real_data():
    if "PSS_DATA" not in os.environ:
        pytest.skip("set PSS_DATA to the folder of real data sets")
    return Path(os.environ["PSS_DATA"]).resolve()
