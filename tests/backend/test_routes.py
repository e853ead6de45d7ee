"""Each way to decompose a stack of matrices, to draw from counters, and to use the cores."""

import threading

import numpy as np
import pytest
from scipy import stats

import pss
from pss._backend import jacobi, lapack, memory, threads
from pss._backend.counters import Counters
from tests.backends import close, torch
from tests.data import pair


def stack(members, side, rank=None):
    factors = np.random.default_rng(0).standard_normal((members, side, rank or side)) * np.geomspace(
        30, 1, rank or side
    )
    return factors @ factors.mT


def assert_decomposes(matrices, values, vectors):
    close(values, np.linalg.eigvalsh(matrices), 1e-12)
    close((vectors * values[..., None, :]) @ vectors.mT, matrices, 1e-12)
    close(vectors.mT @ vectors, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape), 1e-12)


@pytest.mark.parametrize(("side", "rank"), [(33, None), (64, 20), (100, None)])
def test_block_jacobi(side, rank):
    matrices = stack(3, side, rank) * np.array([1, 0, 1e-9])[:, None, None]
    values, vectors, settled = jacobi.block_jacobi(matrices, np.linalg.eigh)
    assert settled
    assert_decomposes(matrices, values, vectors)


@pytest.mark.parametrize(
    ("version", "sweeps", "largest"), [("2.9.1", 8, 32), ("2.9.1", 1, 40), ("2.12.0+cu130", 8, 40)]
)
def test_an_old_torch_gets_no_stack_above_32_unless_the_iteration_fails(monkeypatch, version, sweeps, largest):
    shapes, eigh, matrices = [], torch.linalg.eigh, stack(100, 40).reshape(2, 50, 40, 40)
    monkeypatch.setattr("array_api_compat.torch.linalg.eigh", lambda a: shapes.append(a.shape) or eigh(a))
    monkeypatch.setattr("torch.__version__", version)
    monkeypatch.setattr(lapack, "on_cpu", lambda x: False)
    monkeypatch.setattr(lapack, "_MOST_AT_ONCE", 150 if largest == 32 else 60)
    monkeypatch.setattr(jacobi, "_SWEEPS", sweeps)
    assert_decomposes(matrices, *(x.numpy() for x in lapack.linalg("eigh", torch.from_numpy(matrices))))
    assert max(shape[-1] for shape in shapes) == largest
    assert max(shape[0] for shape in shapes) == lapack._MOST_AT_ONCE


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_counters_draw_the_right_laws(dtype):
    counters = Counters(0, range(200), np.empty(0, dtype))
    normals, later = counters.normal((500,)), counters.normal((500,))
    assert normals.dtype == dtype
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.001
    for a, b in [
        (normals[1:], normals[:-1]),
        (normals[:, 1:], normals[:, :-1]),
        (normals, later),
        (normals**2, later**2),
    ]:
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.012
    for shape in (0.5, 1, 3.5, 5e5):
        draws = counters.gamma(np.full(200, shape, dtype))
        assert stats.kstest(draws.ravel(), stats.gamma(shape).cdf).pvalue > 0.001


def test_a_counter_stream_depends_on_its_seed_and_number_alone():
    def draws(seed, indices, like=None):
        counters = Counters(seed, indices, np.empty(0) if like is None else like)
        return counters.normal((2,))

    close(draws(3, [7, 2])[0], draws(3, range(9))[7], 0)
    assert len(np.unique(np.vstack([draws(0, range(100_000)), draws(1, range(100_000))])[:, 0])) == 200_000
    close(draws(3, [7, 2], torch.empty(0, dtype=torch.float64)), draws(3, [7, 2]), 1e-12)


def test_work_shared_between_cores_gives_the_same_fit(monkeypatch, method):
    x, y = pair(1, p=400, n_x=50, n_y=420, strength=5)
    targets, used = np.stack([x, x[::-1] ** 3]), set()
    expected = [pss.fit(rows, y, method=method).covariance.diagonal() for rows in (x, targets)]
    for module in (threads, lapack):
        monkeypatch.setattr(module, "blas_threads", lambda: 3)
    assert threads.across_cores(lambda i: used.add(threading.get_ident()) or -i, range(7)) == [-i for i in range(7)]
    assert len(used) > 1
    for rows, diagonal in zip((x, targets), expected, strict=True):
        close(pss.fit(rows, y, method=method).covariance.diagonal(), diagonal)


def test_cores_and_memory_are_known_without_linux(monkeypatch):
    monkeypatch.setattr(threads._pools(), "lib_controllers", [])
    monkeypatch.setattr("psutil.cpu_count", lambda logical: 6)
    assert threads.blas_threads() == 6
    monkeypatch.setattr(memory, "_CGROUP_LIMITS", ())
    monkeypatch.delattr("os.sysconf", raising=False)
    assert 2**28 < memory.host_capacity() < 2**45
