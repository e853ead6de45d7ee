"""The backend's products, its counter-based random numbers, and its use of the cores."""

import threading

import numpy as np
import pytest
from scipy import stats

import pss
from pss._backend import cholesky, linalg, memory, threads
from pss._backend.counters import Counters
from pss._backend.random import Streams
from tests.backends import close, torch
from tests.data import pair


def test_products_and_factors(backend):
    a = np.random.default_rng(0).standard_normal((2, 611, 7))
    product = linalg.outer_gram(backend.array(a))
    backend.check(product, a @ a.mT)
    thin = backend.array(a[..., :3])
    backend.check(linalg.minus_product(product, thin, thin.mT), a[..., 3:] @ a[..., 3:].mT)
    definite = a[:, :130] @ a[:, :130].mT + np.eye(130)
    backend.check(cholesky.inverse_cholesky(backend.array(definite)), np.linalg.inv(np.linalg.cholesky(definite)))
    for members in (slice(None), slice(1), 0):
        matrix, columns = definite[members], a[members, :130]
        for solve in (cholesky.cholesky_solve, cholesky.solve_with_logdet):
            solution, logdet = solve(backend.array(matrix), backend.array(columns))
            backend.check(solution, np.linalg.solve(matrix, columns))
            close(logdet, np.linalg.slogdet(matrix)[1], backend.tolerance)


def test_a_stack_goes_to_a_device_in_pieces_that_its_workspace_allows(monkeypatch):
    factors = np.random.default_rng(0).standard_normal((2, 50, 40, 40))
    shapes, eigh, matrices = [], torch.linalg.eigh, factors @ factors.mT
    monkeypatch.setattr("array_api_compat.torch.linalg.eigh", lambda a: shapes.append(a.shape) or eigh(a))
    monkeypatch.setattr(linalg, "on_cpu", lambda x: False)
    monkeypatch.setattr(linalg, "_MAX_WORKSPACE", 30 * 8 * linalg.eigh_workspace(40))
    values, vectors = (x.numpy() for x in linalg.linalg("eigh", torch.from_numpy(matrices)))
    close((vectors * values[..., None, :]) @ vectors.mT, matrices, 1e-12)
    assert [shape[0] for shape in shapes] == [30, 30, 30, 10]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_counters_draw_the_right_distributions(dtype):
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


def test_a_large_draw_is_hashed_in_blocks_that_change_no_number(monkeypatch):
    like = torch.empty(0, dtype=torch.float64)
    whole = Counters(3, [7, 2], like).normal((5, 11))
    monkeypatch.setattr("pss._backend.counters._MAX_HASHED_AT_ONCE", 14)
    close(Counters(3, [7, 2], like).normal((5, 11)), whole, 0)


def test_torch_draws_on_a_gpu_do_not_depend_on_its_generator(monkeypatch):
    """That generator's numbers depend on the model of GPU."""
    monkeypatch.setattr("pss._backend.random.on_cpu", lambda like: False)
    draws = Streams(3, [7], torch.empty(0, dtype=torch.float64)).normal(600, 600)
    close(draws, Counters(3, [7], np.empty(0)).normal((600, 600)), 1e-12)


def test_work_shared_between_cores_gives_the_same_fit(monkeypatch, method):
    x, y = pair(1, p=400, n_x=50, n_y=420, strength=5)
    targets, all_three = np.stack([x, np.tanh(x[::-1])]), threading.Barrier(3, timeout=60)
    expected = [pss.fit(rows, y, method=method).covariance.diagonal() for rows in (x, targets)]
    monkeypatch.setattr(threads, "blas_threads", lambda: 3)
    assert threads.across_cores(lambda i: 0 * all_three.wait() - i, range(6)) == [-i for i in range(6)]
    for rows, diagonal in zip((x, targets), expected, strict=True):
        close(pss.fit(rows, y, method=method).covariance.diagonal(), diagonal)


def test_cores_and_memory_are_known_without_linux(monkeypatch):
    monkeypatch.setattr(threads.numpy_blas(), "lib_controllers", [])
    monkeypatch.setattr("psutil.cpu_count", lambda logical: 6)
    assert threads.blas_threads() == 6
    monkeypatch.setattr(memory, "_CGROUP_LIMITS", ())
    monkeypatch.delattr("os.sysconf", raising=False)
    assert 2**28 < memory.host_capacity() < 2**45
