"""Input that is unusual but valid gives the right answer."""

import numpy as np
import pytest

import pss
from tests.backends import close
from tests.data import pair, peak_bytes
from tests.methods.paper import oracle

x, y = pair(1)


def single(a):
    return a.astype(np.float32)


@pytest.mark.parametrize("sizes", [{}, {"p": 30_000, "strength": 300}, {"n_x": 30_000}], ids=str)
def test_large_means_in_float32(method, sizes):
    a, b = (single(data + 1e4 * data.std()) for data in pair(1, **sizes))
    fit, expected = pss.fit(a, b, method=method), pss.fit(a.astype(float), b.astype(float), method=method)
    assert fit.covariance.basis.dtype == np.float32
    probe = single(np.random.default_rng(0).standard_normal(a.shape[1]))
    close(fit.covariance @ probe, expected.covariance @ probe, 1e-3)
    close(fit.covariance.mean, expected.covariance.mean, 1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_extreme_units_in_float32(method, unit):
    fit, expected = pss.fit(single(x * unit), single(y / unit), method=method), pss.fit(x, y, method=method)
    close(fit.covariance.dense() / unit**2, expected.covariance.dense(), 3e-4)
    close(fit.covariance.min_variance_weights(), expected.covariance.min_variance_weights(), 3e-4)
    close(fit.covariance.mahalanobis(single(x * unit)), expected.covariance.mahalanobis(x), 3e-4)
    close(fit.loadings("contrast", 1), expected.loadings("contrast", 1), 3e-3)


LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(np.repeat(a, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "lists": lambda a: a.tolist(),
    "list of rows": list,
    "big-endian": lambda a: a.astype(">f8"),
    "unmasked": np.ma.masked_invalid,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(method, layout):
    a, b = LAYOUTS[layout](x), LAYOUTS[layout](y)
    close(pss.fit(a, b, method=method).covariance.dense(), pss.fit(x, y, method=method).covariance.dense())
    np.testing.assert_array_equal(a, x)


def test_constant_and_duplicated_columns():
    a, b = x.copy(), y.copy()
    a[:, 0], b[:, 1] = 7.3, 0
    a[:, 2], b[:, 2] = a[:, 3], b[:, 3]
    with pytest.warns(pss.FitWarning, match="varies far less"):
        close(pss.fit(a, b).covariance.dense(), oracle.fit(a, b).covariance)
    a[:, :10] = 1
    with pytest.warns(pss.FitWarning, match="target's columns are constant"):
        assert "target's columns are constant" in pss.fit(a, y).summary()


def test_the_same_data_twice():
    fit, side = pss.fit(x, x), oracle.one_set(x, True, None, None)
    assert fit.shared_rank == fit.target_rank == side.rank
    close(fit.covariance.dense(), side.noise * (np.eye(60) + side.vectors * (side.sample - 1) @ side.vectors.T))


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
def test_exactly_orthogonal_subspaces_forced_to_share():
    a = np.diag([30.0, 1, 1, 1, 1, 1, 1, 1]).repeat(3, axis=0)
    fit = pss.fit(a, a[:, ::-1], center=False, shared_rank=1, ranks=(1, 1))
    close(fit.cosines, [0.0])
    close(fit.shared_basis.T @ fit.shared_basis, np.eye(1))
    assert np.isfinite(fit.covariance.dense()).all()


def test_float32_beside_float64_is_computed_in_float64():
    assert pss.fit(single(x), y).covariance.basis.dtype == np.float64


def test_no_square_array_when_features_outnumber_rows(method):
    a, b = pair(1, p=20_000, strength=200)

    def use():
        fit = pss.fit(a, b, method=method)
        return fit.transform(a, "contrast"), fit.covariance.log_prob(a), fit.covariance.min_variance_weights()

    assert peak_bytes(use) < 5 * (a.nbytes + b.nbytes) < 20_000**2 * 8 / 20


@pytest.mark.slow
def test_large_data_are_centred_without_a_copy():
    a, b = (single(data + 100) for data in pair(1, p=200_000, n_x=150, n_y=250, strength=500))
    assert peak_bytes(lambda: pss.fit(a, b)) < 0.25 * (a.nbytes + b.nbytes)


def test_degenerate_cutoffs_are_reported():
    tilted = pss.simulate.Design(100, 200, 200, (400, 300), (400, 300), (0, 1), (0, 1), tilt=0.4)
    assert "nothing is shared despite large cosines" in pss.fit(*pss.simulate.draw(tilted)[:2]).summary()
    assert "by chance" in pss.fit(x, y, margin=0.8).summary()
    assert "Warning" not in pss.fit(x, y).summary()
