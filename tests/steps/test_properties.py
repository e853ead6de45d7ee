"""Invariances that hold for any data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pss
from tests.backends import close
from tests.data import orthonormal, pair

pairs = st.builds(
    pair,
    seed=st.integers(0, 10_000),
    p=st.integers(20, 70),
    n_x=st.integers(20, 70),
    n_y=st.integers(20, 70),
    shared=st.integers(0, 3),
    distinct=st.tuples(st.integers(0, 2), st.integers(0, 2)),
    strength=st.sampled_from([0.3, 1, 30]),
)
both_methods = pytest.mark.parametrize("name", ["paper", "adaptive"])
TOLERANCE = 1e-7


def dense(x, y, method="paper"):
    return pss.fit(x, y, method=method).covariance.dense()


@both_methods
@given(pairs, st.integers(-12, 12), st.integers(-12, 12))
def test_scale(name, data, i, j):
    x, y = data
    close(dense(x * 10.0**i, y * 10.0**j, name), dense(x, y, name) * 100.0**i, TOLERANCE)


@both_methods
@given(pairs)
def test_shift(name, data):
    x, y = data
    close(dense(x + 1e4 * x[0], y - 1e3, name), dense(x, y, name), TOLERANCE)


@both_methods
@given(pairs)
def test_order_of_rows_and_columns(name, data):
    x, y = data
    rng = np.random.default_rng(0)
    order = rng.permutation(x.shape[1])
    shuffled = dense(rng.permutation(x)[:, order], rng.permutation(y)[:, order], name)
    close(shuffled, dense(x, y, name)[order][:, order], TOLERANCE)


@given(pairs)
def test_rotation(data):
    x, y = data
    turn = orthonormal(np.random.default_rng(0), x.shape[1], x.shape[1])
    close(dense(x @ turn, y @ turn), turn.T @ dense(x, y) @ turn, TOLERANCE)


@given(pairs)
def test_swap(data):
    fit, swapped = pss.fit(*data), pss.fit(*data[::-1])
    assert fit.shared_rank == swapped.shared_rank
    close(fit.alpha, 1 - swapped.alpha)
    close(fit.covariance.dense(), swapped.background_covariance.dense(), TOLERANCE)


@both_methods
@given(pairs)
def test_positive_definite_with_orthonormal_bases(name, data):
    fit = pss.fit(*data, method=name)
    for covariance, distinct in [
        (fit.covariance, fit.distinct_basis),
        (fit.background_covariance, fit.background_distinct_basis),
    ]:
        assert np.linalg.eigvalsh(covariance.dense())[0] > 0.01 * covariance.noise.min()
        close(covariance.dense() @ covariance.precision(), np.eye(data[0].shape[1]), 1e-6)
        basis = np.hstack([fit.shared_basis, distinct])
        close(basis.T @ basis, np.eye(basis.shape[1]))
    assert fit.shared_rank + fit.distinct_basis.shape[1] == fit.target_rank == len(fit.target_spikes)
    assert fit.target_shared.sum() == fit.background_shared.sum() == fit.shared_rank
    assert 0 <= fit.alpha <= 1


@given(pairs)
def test_bases_fall_in_variance_and_have_fixed_signs(data):
    fit = pss.fit(*data)
    for basis in (fit.shared_basis, fit.distinct_basis):
        assert np.all(np.diff(np.sum(basis * (fit.covariance @ basis), axis=0)) <= 0)
        assert np.all(basis.max(axis=0) >= -basis.min(axis=0))
