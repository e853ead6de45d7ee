"""The solver for sparse data against the exact one on the same numbers."""

import numpy as np
import pytest
from scipy import optimize, sparse

import pss
from pss._eigen import matrix_free
from pss._linalg.isotonic import isotonic_decreasing
from tests.backends import close, torch
from tests.data import peak_bytes, sparse_counts

SMALL = sparse_counts(60, 900, seed=1, density=0.3)


@pytest.mark.parametrize(
    "options", [{}, {"center": False}, {"weights": np.arange(1200) % 3 > 0}], ids=["plain", "raw", "weights"]
)
@pytest.mark.parametrize("n", [700, 1200])
def test_against_the_exact_solver(n, options):
    rows, options = (
        sparse_counts(n, 900),
        {name: value[:n] if name == "weights" else value for name, value in options.items()},
    )
    fit, exact = (
        pss.fit(rows, SMALL, solver="iterative", **options),
        pss.fit(rows.toarray(), SMALL.toarray(), **options),
    )
    assert fit.target_noise == pytest.approx(exact.target_noise, rel=0.015)
    assert abs(fit.target_rank - exact.target_rank) <= 1
    close(fit.target_eigenvalues[:5], exact.target_eigenvalues[:5], 1e-7)
    close(fit.covariance.mean, exact.covariance.mean)
    given = options | {"ranks": (5, None), "noise": (exact.target_noise, None)}
    pairs = (pss.fit(rows, SMALL, solver=solver, **given).covariance.dense() for solver in ("iterative", "exact"))
    close(*pairs, 1e-4)


@pytest.mark.parametrize("layout", ["to_sparse_csr", "to_sparse_csc", "to_sparse_coo"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_torch_layouts(method, layout):
    rows = sparse_counts(450, 900)
    data = [getattr(torch.from_numpy(part.toarray()), layout)() for part in (SMALL, rows)]
    fit, expected = (pss.fit(*pair, method=method, solver="iterative") for pair in (data, (SMALL, rows)))
    close(fit.covariance.mahalanobis(data[1]), expected.covariance.mahalanobis(rows), 1e-6)


def test_repeated_entries_add_up_and_the_input_is_left_alone():
    halves = sparse.csr_array((SMALL.data.repeat(2) / 2, SMALL.indices.repeat(2), 2 * SMALL.indptr), SMALL.shape)
    close(*(pss.fit(rows, method="adaptive").covariance.diagonal() for rows in (halves, SMALL.toarray())))
    assert halves.nnz == 2 * SMALL.nnz


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pss.FitWarning")
def test_no_gram_matrix_is_formed():
    rows = sparse_counts(4000, 5000, density=0.01)
    assert peak_bytes(lambda: pss.fit(rows, max_rank=5)) < 0.6 * 8 * 4000**2


def test_many_spikes_are_announced_and_long_work_shows(monkeypatch, capsys):
    monkeypatch.setattr(matrix_free, "_MANY_SPIKES", 3)
    monkeypatch.setattr(matrix_free, "_PROGRESS_DELAY", 0)
    with pytest.warns(UserWarning, match=r"target seems to have about \d+ spikes.*max_rank"):
        pss.fit(sparse_counts(450, 900), solver="iterative")
    assert "pss: target" in capsys.readouterr().err


def test_a_missing_value_in_sparse_data_is_located():
    rows = sparse_counts(450, 900)
    rows.data[rows.indptr[7]] = np.nan
    with pytest.raises(ValueError, match="target holds NaN at row 7"):
        pss.fit(rows, solver="iterative")


@pytest.mark.parametrize("k", [1, 2, 16, 17, 50])
def test_isotonic_means(k):
    rng = np.random.default_rng(k)
    values, weights = rng.exponential(np.geomspace(9, 1, k), (3, k)), rng.uniform(0.5, 3, k)
    expected = [optimize.isotonic_regression(row, weights=weights, increasing=False).x for row in values]
    close(isotonic_decreasing(values * weights, weights), expected)
