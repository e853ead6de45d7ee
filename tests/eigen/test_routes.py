"""The table of routes to eigenpairs, and the exact ones against NumPy's `eigh`."""

import numpy as np
import pytest

import pss
from pss._backend.arrays import to_numpy
from pss._eigen import tridiagonal
from pss._eigen.request import Operator, Request
from pss._eigen.routes import ROUTES, eigenpairs, eigh
from tests.backends import close, torch
from tests.data import orthonormal, pair, spiked

RNG = np.random.default_rng(0)


def gram(spikes, p=400):
    rows = spiked(RNG, p, orthonormal(RNG, p, len(spikes)), np.array(spikes))
    return rows.T @ rows / p


MATRICES = {
    "spiked": gram([50, 20, 20.01, 5, 2.5]),
    "huge": gram([1e9, 5]),
    "diagonal with ties": np.diag(np.r_[np.ones(390), [9.0] * 6, [0.0] * 4]),
    "singular": gram([9], 200).repeat(2, 0).repeat(2, 1),
}


def route_of(matrix, request):
    return next((route.name for route in ROUTES if route.serves(matrix, request)), "library")


@pytest.mark.parametrize("convert", [np.asarray, lambda x: torch.from_numpy(x)], ids=["numpy", "torch"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 5e-5)])
@pytest.mark.parametrize("name", MATRICES)
def test_all_eigenvalues_and_some_vectors(name, dtype, tolerance, convert):
    matrix = MATRICES[name]
    for k in (1, 6, 120):
        found = eigenpairs(convert(matrix.astype(dtype)), Request(leading=k))
        values, vectors = (to_numpy(x).astype(float) for x in (found.values, found.vectors))
        close(values, np.linalg.eigvalsh(matrix)[::-1], tolerance)
        close(matrix @ vectors, vectors * values[:k], 30 * tolerance)
        close(vectors.T @ vectors, np.eye(k), tolerance)


def test_each_kind_of_problem_takes_its_route():
    few, large = Request(leading=3), np.broadcast_to(0.0, (2001, 2001))
    operator = Operator(lambda rows: rows, 5000, large)
    on_host = "tridiagonal" if tridiagonal.is_available() else "library"
    assert route_of(MATRICES["spiked"], few) == route_of(torch.eye(700), few) == on_host
    assert route_of(torch.eye(400), few) == "library"
    assert route_of(np.eye(20), few) == route_of(MATRICES["spiked"], Request()) == "library"
    assert route_of(large, Request(solver="auto")) == "block Lanczos"
    assert route_of(operator, Request(solver="auto")) == "matrix-free Lanczos"
    assert route_of(operator, Request(leading=3, approximate=True)) == "subspace iteration"


@pytest.mark.parametrize("symbol", [None, lambda *arguments: None], ids=["missing", "wrong"])
def test_a_blas_without_the_right_routines_falls_back_to_eigh(monkeypatch, symbol):
    expected = pss.fit(*pair(n_x=70)).covariance.dense()
    monkeypatch.setattr(tridiagonal, "_symbol", lambda name: symbol)
    monkeypatch.setattr(tridiagonal, "is_available", tridiagonal.is_available.__wrapped__)
    with np.errstate(all="ignore"):
        assert route_of(MATRICES["spiked"], Request(leading=3)) == "library"
        close(pss.fit(*pair(n_x=70)).covariance.dense(), expected)


def test_eigenvalues_fall(backend):
    backend.check(eigh(backend.array(np.diag([2.0, 3, 1])))[0], [3.0, 2, 1])
