"""A call leaves the process as it found it."""

import os
import subprocess
import sys

import numpy as np
import pytest

import pss
from tests.backends import Extra, close, jax, torch
from tests.data import pair

X, Y = pair()


def test_no_thread_limit_or_filter_is_left_even_after_the_main_thread_has_ended():
    code = """
import threading, warnings, numpy, threadpoolctl, pss
x, y, _ = pss.simulate.draw(pss.simulate.paper_design("top", 100), reps=4)
pss.fit(x[0, :20, :20], method="adaptive")  # imports may add filters of their own
def state():
    return threading.active_count(), list(warnings.filters), numpy.geterr(), threadpoolctl.threadpool_info()
def work():
    threading.main_thread().join()
    before = state()
    print([len(pss.fit(x, y, method=method).shared_rank) for method in ("paper", "adaptive")], state() == before)
threading.Thread(target=work).start()
"""
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    result = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "[4, 4] True"


def test_jax_may_refuse_implicit_rank_promotion(method):
    with jax.numpy_rank_promotion("raise"):
        shape = jax.eval_shape(lambda x, y: pss.fit(x, y, method=method, max_rank=8).covariance.logdet(), X, Y)
    assert shape.shape == ()


def test_a_batch_that_is_exported_for_cuda_is_decomposed_at_once():
    exported = jax.export.export(jax.jit(lambda x: pss.fit(x, max_rank=8)), platforms=["cuda"])
    lines = exported(jax.ShapeDtypeStruct((6, 70, 80), "float32")).mlir_module().splitlines()
    assert any("syevd" in line and "6x70x70xf32" in line for line in lines)


def test_a_large_fit_under_shard_map():
    mesh, spec = jax.sharding.Mesh(np.array(jax.devices("cpu")[:1]), ("b",)), jax.sharding.PartitionSpec("b")
    noise = jax.shard_map(lambda x: pss.fit(x, max_rank=4).target_noise, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.eval_shape(noise, jax.ShapeDtypeStruct((3, 2050, 2100), "float32")).shape == (3,)


def test_an_xarray_keeps_its_backend():
    fit = pss.fit(Extra("xarray").DataArray(jax.numpy.asarray(X)))
    assert isinstance(fit.covariance.mean, jax.Array)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_fit_on_the_cpu_leaves_the_gpus_precision_alone(dtype):
    seen, matmul = set(), torch.backends.cuda.matmul

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            seen.add(matmul.fp32_precision)
            return function(*args, **(kwargs or {}))

    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with Watch():
            fit = pss.fit(*(torch.from_numpy(z.astype(dtype)) for z in (X, Y)))
    finally:
        matmul.fp32_precision = before
    assert seen == {"tf32"}
    close(fit.cosines, pss.fit(X, Y).cosines, 1e-3)
