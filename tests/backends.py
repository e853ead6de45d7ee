"""Every place where the suite can put an array."""

import importlib.metadata
import importlib.util
import os
from dataclasses import dataclass

import array_api_compat as compat
import numpy as np
import pytest

from pss._backend.arrays import to_numpy

NUMPY_ONLY = "PSS_NUMPY_ONLY" in os.environ
# With one library named, the others are not started, and so take no memory on the GPU.
LIBRARY = os.environ.get("PSS_LIBRARY")


class Extra:
    """An optional library, imported when first used. That skips the test in a NumPy-only run."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_") or attribute == "pytestmark":
            raise AttributeError(attribute)
        if NUMPY_ONLY:
            pytest.skip(f"needs {self._name}")
        return getattr(importlib.import_module(self._name), attribute)


jax, strict, torch = Extra("jax"), Extra("array_api_strict"), Extra("torch")


def is_older(package, major, minor):
    """Tell whether a package is installed, in a version before this one."""
    if importlib.util.find_spec(package) is None:
        return False
    return tuple(map(int, importlib.metadata.version(package).split(".")[:2])) < (major, minor)


def jax_default_mode():
    """Switch JAX's float64 off for a block. The switch moved in JAX 0.8."""
    return (jax if hasattr(jax, "enable_x64") else Extra("jax.experimental")).enable_x64(False)


@dataclass(frozen=True)
class Backend:
    name: str
    library: str
    device: str | None = None
    dtype: str = "float64"

    @property
    def tolerance(self):
        return 1e-8 if self.dtype == "float64" else 3e-4

    def array(self, x):
        x = np.array(x, dtype=self.dtype if np.asarray(x).dtype.kind == "f" else None)
        kind, _, index = (self.device or "").partition(":")
        if self.library == "torch":
            return torch.from_numpy(x).to(self.device or "cpu")
        if self.library == "jax":
            return jax.device_put(x, jax.devices(kind or "cpu")[int(index or -1)])
        if self.library == "strict":
            return strict.asarray(x, device=strict.Device(self.device))
        if self.library == "cupy":
            with (cupy := importlib.import_module("cupy")).cuda.Device(int(index or 0)):
                return cupy.asarray(x)
        x.flags.writeable = False
        return x

    def check(self, actual, expected, slack=1):
        """Compare values, and require this backend's namespace, device and floating type."""
        like = self.array(np.zeros(1))
        assert compat.array_namespace(actual) is compat.array_namespace(like)
        assert compat.device(actual) == compat.device(like)
        expected = np.asarray(expected)
        if expected.dtype.kind != "f":
            np.testing.assert_array_equal(to_numpy(actual), expected)
            return
        assert actual.dtype == like.dtype
        close(actual, expected, slack * self.tolerance)


def close(actual, expected, tolerance=1e-8):
    """Compare on the scale of the largest expected entry."""
    actual, expected = (to_numpy(x) if compat.is_array_api_obj(x) else np.asarray(x) for x in (actual, expected))
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=0) or 1
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def _in_both_types(name, library, device=None):
    return [Backend(name, library, device), Backend(f"{name}-float32", library, device, "float32")]


def _is_wanted(library):
    return not NUMPY_ONLY and LIBRARY in (None, library) and importlib.util.find_spec(library) is not None


def _available_backends():
    yield Backend("numpy", "numpy")
    if _is_wanted("torch"):
        yield from _in_both_types("torch", "torch")
        if torch.cuda.is_available():
            yield from _in_both_types("torch-cuda", "torch", "cuda")
    if _is_wanted("jax"):
        # Each floating type compiles anew, which the usual run has no time for.
        yield from _in_both_types("jax", "jax")[: 2 if LIBRARY or "PSS_THOROUGH" in os.environ else 1]
        if jax.default_backend() == "gpu":
            yield from _in_both_types("jax-cuda", "jax", "gpu")
    if _is_wanted("array_api_strict"):
        yield Backend("strict-device1", "strict", "device1")
        yield Backend("strict-float32", "strict", "no_float64", "float32")
    # CuPy imports without a GPU, so finding it proves nothing.
    if _is_wanted("cupy") and importlib.import_module("cupy").is_available():
        yield from _in_both_types("cupy", "cupy", "cuda")


BACKENDS = list(_available_backends())
