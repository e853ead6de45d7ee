"""The iterative solver against the exact one."""

import numpy as np
import pytest

import pss
from pss._eigen import lanczos
from tests.backends import close, jax
from tests.data import orthonormal, spiked

P = 900
SPECTRA = {
    "spread": np.geomspace(50, 4, 12),
    "clustered": 10 + 1e-3 * np.arange(10),
    "huge": np.array([1e6, 1e3, 8, 5]),
    "many": np.geomspace(200, 10, 110),
    "none": np.zeros(0),
}


def data(spikes, n=1000, seed=0):
    rng = np.random.default_rng(seed)
    return spiked(rng, n, orthonormal(rng, P, len(spikes)), spikes)


SMALL = data(SPECTRA["spread"], n=60)


def fell_back(fit):
    return "exact one was used" in fit.summary()


def assert_same_fit(fit, exact, tolerance=1e-6):
    assert int(fit.target_rank) == exact.target_rank
    assert float(fit.target_noise) == pytest.approx(exact.target_noise, rel=0.004)
    close(fit.target_eigenvalues[: exact.target_rank], exact.target_eigenvalues[: exact.target_rank], tolerance)


@pytest.mark.parametrize("n", [700, 1000])
@pytest.mark.parametrize("name", SPECTRA)
def test_spectra(name, n):
    x = data(SPECTRA[name], n)
    fit = pss.fit(x, SMALL, solver="iterative")
    assert_same_fit(fit, pss.fit(x, SMALL, solver="exact"))
    assert not fell_back(fit)
    given = {"ranks": (fit.target_rank, None), "noise": (fit.target_noise, None)}
    close(fit.covariance.dense(), pss.fit(x, SMALL, solver="exact", **given).covariance.dense(), 1e-7)


@pytest.mark.parametrize("copies", [5, 20])
def test_exactly_repeated_eigenvalues_are_all_found(copies):
    left, values, right = np.linalg.svd(data(np.zeros(0)), full_matrices=False)
    values[:copies] = 200
    x = left * values @ right
    fit, exact = (pss.fit(x, SMALL, center=False, solver=solver) for solver in ("iterative", "exact"))
    assert_same_fit(fit, exact)
    assert fit.target_rank == copies


@pytest.mark.thorough_on_jax
def test_every_backend(backend):
    x = data(SPECTRA["spread"])
    fit = pss.fit(backend.array(x), backend.array(SMALL), solver="iterative")
    assert_same_fit(fit, pss.fit(x, SMALL), backend.tolerance)
    assert not fell_back(fit)


@pytest.mark.thorough
def test_batches_and_jit():
    x = np.stack([data(SPECTRA["spread"]), data(SPECTRA["huge"])])
    exact = pss.fit(x, SMALL)
    traced = jax.jit(lambda a, b: pss.fit(a, b, solver="iterative", max_rank=16))
    for fit in (pss.fit(x, SMALL, solver="iterative"), traced(x, SMALL)):
        close(fit.target_rank, exact.target_rank)
        close(fit.target_noise, exact.target_noise, 0.004)


def test_a_failed_check_falls_back_and_says_so(monkeypatch):
    monkeypatch.setattr(lanczos, "_CHECKPOINTS", (3,))
    x = data(SPECTRA["spread"])
    fit = pss.fit(x, SMALL, solver="iterative")
    assert fell_back(fit)
    close(fit.covariance.dense(), pss.fit(x, SMALL).covariance.dense(), 0)


def test_given_ranks_and_noise_skip_the_bulk(monkeypatch):
    monkeypatch.delattr(lanczos, "bulk_eigenvalues")
    x, given = data(SPECTRA["spread"]), {"ranks": (12, None), "noise": (1, None)}
    fit = pss.fit(x, SMALL, solver="iterative", **given)
    assert not fell_back(fit)
    close(fit.covariance.dense(), pss.fit(x, SMALL, **given).covariance.dense(), 1e-7)


def test_the_adaptive_method_uses_it_too():
    x = data(SPECTRA["spread"])
    fit, exact = (pss.fit(SMALL, x, method="adaptive", solver=solver) for solver in ("iterative", "exact"))
    assert fit.background_rank == exact.background_rank
    close(fit.covariance.dense(), exact.covariance.dense(), 1e-3)


def test_real_data(real_data):
    prices = np.load(real_data / "sp500_prices_2010_2022.npz")["adj_close"].astype(float)
    returns = np.diff(np.log(prices[:, np.isfinite(prices).all(axis=0)]), axis=0)
    digits = np.load(real_data / "mnist_on_grass.npz")
    for x, y in [(returns[-1500:], returns[:60]), (digits["target"].astype(float), digits["background"][:60])]:
        assert_same_fit(pss.fit(x, y, solver="iterative"), pss.fit(x, y))
