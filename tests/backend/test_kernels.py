"""The fast forms of the symmetric product and the exact eigensolver, against NumPy's plain ones."""

import functools

import numpy as np
import pytest

from pss._backend import fortran
from pss._backend.arrays import to_numpy
from pss._backend.kernels import falling_eigh, minus_product, outer_gram
from pss._linalg import filtering
from tests.backends import close, torch
from tests.data import orthonormal, spiked

RNG = np.random.default_rng(0)


def gram(spikes, p=800):
    rows = spiked(RNG, p, orthonormal(RNG, p, len(spikes)), np.array(spikes))
    return rows.T @ rows / p


MATRICES = {
    "spiked": gram([50, 20, 20.01, 5, 2.5]),
    "huge": gram([1e9, 5]),
    "diagonal with ties": np.diag(np.r_[np.ones(790), [9.0] * 6, [0.0] * 4]),
    "singular": gram([9], 400).repeat(2, 0).repeat(2, 1),
}


def assert_decomposes(matrix, k, tolerance):
    values, leading = filtering.exact_eigensystem(matrix + 0)
    matrix, values, vectors = (to_numpy(x).astype(float) for x in (matrix, values, leading(k)))
    close(values, np.linalg.eigvalsh(matrix)[::-1], tolerance)
    close(matrix @ vectors, vectors * values[:k], 30 * tolerance)
    close(vectors.T @ vectors, np.eye(k), tolerance)


@pytest.mark.parametrize("convert", [np.asarray, lambda x: torch.from_numpy(x)], ids=["numpy", "torch"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 5e-5)])
@pytest.mark.parametrize("name", MATRICES)
def test_exact_eigensystem(name, dtype, tolerance, convert):
    for k in (1, 6, 120):
        assert_decomposes(convert(MATRICES[name].astype(dtype)), k, tolerance)


def test_torch_filters_a_spiked_matrix(monkeypatch):
    monkeypatch.delattr(filtering, "eigensystem")
    assert_decomposes(torch.from_numpy(MATRICES["spiked"]), 6, 1e-12)


def test_numpy_builds_without_their_own_openblas(monkeypatch):
    monkeypatch.setattr(fortran, "numpy_routine", lambda name: None)
    monkeypatch.setattr(fortran, "_routine", functools.cache(fortran._routine.__wrapped__))
    for k in (6, 300):
        assert_decomposes(MATRICES["spiked"], k, 1e-12)
    a = RNG.standard_normal((5, 7))
    close(minus_product(a.copy(), a[:, :1], a[:1]), a - a[:, :1] @ a[:1])


def test_products(backend):
    a = RNG.standard_normal((2, 611, 7))
    product = outer_gram(backend.array(a))
    backend.check(product, a @ a.mT)
    thin = backend.array(a[..., :3])
    backend.check(minus_product(product, thin, thin.mT), a[..., 3:] @ a[..., 3:].mT)


def test_eigenvalues_come_in_the_expected_order(backend):
    backend.check(falling_eigh(backend.array(np.diag([2.0, 3, 1])))[0], [3.0, 2, 1])
