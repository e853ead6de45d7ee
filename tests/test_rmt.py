"""The theory against numerical integration, brute force and large samples."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize

import pss
from pss import rmt
from tests.backends import close
from tests.data import orthonormal, spiked
from tests.methods.paper import oracle

SPIKES = np.array([30.0, 9.0, 4.0])


def test_spike_formulas(backend):
    spikes = backend.array(SPIKES)
    backend.check(rmt.phi(spikes, 2), oracle.phi(SPIKES, 2))
    backend.check(rmt.sample_eigenvalue(spikes, 2), SPIKES + 2 * SPIKES / (SPIKES - 1))
    backend.check(rmt.debias(rmt.sample_eigenvalue(spikes, 2), 2), SPIKES)


def test_under_the_threshold():
    assert (rmt.phi(2.72, 4), rmt.sample_eigenvalue(2.72, 4), rmt.debias(8, 4), rmt.shrink(8, 4)) == (0, 9, 3, 1)


@pytest.mark.parametrize("c", [0.01, 0.5, 1, 4])
def test_marchenko_pastur(c):
    for probability in (0.001, 0.2, 0.5, 0.999):
        quantile = rmt.marchenko_pastur_quantile(probability, c)
        mass = integrate.quad(rmt.marchenko_pastur_density, (1 - c**0.5) ** 2, quantile, args=(c,))[0]
        assert mass == pytest.approx(probability, abs=1e-7)


def test_noise_exceeds_the_threshold_about_once_in_ten():
    noise = np.random.default_rng(0).standard_normal((1000, 40, 80))
    largest = np.linalg.eigvalsh(noise @ noise.mT)[:, -1] / 40
    assert 0.04 < np.mean(largest > rmt.detection_threshold(40, 80)) < 0.13


def _ratio(a, b):
    return linalg.eigvalsh(b, a)


LOSSES = {
    "frobenius": lambda a, b: linalg.norm(a - b),
    "frobenius_precision": lambda a, b: linalg.norm(linalg.inv(a) - linalg.inv(b)),
    "operator": lambda a, b: linalg.norm(a - b, 2),
    "operator_precision": lambda a, b: linalg.norm(linalg.inv(a) - linalg.inv(b), 2),
    "nuclear": lambda a, b: linalg.norm(a - b, "nuc"),
    "stein": lambda a, b: np.sum(_ratio(a, b) - np.log(_ratio(a, b))),
    "entropy": lambda a, b: np.sum(_ratio(b, a) - np.log(_ratio(b, a))),
    "divergence": lambda a, b: np.sum(_ratio(a, b) + _ratio(b, a)),
    "frechet": lambda a, b: np.trace(a + b - 2 * linalg.sqrtm(a) @ linalg.sqrtm(b)),
    "affinity": lambda a, b: np.log(linalg.det(a + b) / np.sqrt(linalg.det(a @ b))),
    "condition": lambda a, b: _ratio(a, b)[1] / _ratio(a, b)[0],
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("spike", "c"), [(12, 0.5), (5, 2)])
def test_each_shrinker_minimises_its_loss(loss, spike, c):
    cosine = oracle.phi(spike, c)
    direction = np.array([cosine, np.sqrt(1 - cosine**2)])

    def cost(value):
        return LOSSES[loss](np.diag([spike, 1.0]), np.eye(2) + (value - 1) * np.outer(direction, direction))

    best = optimize.minimize_scalar(cost, bounds=(1, 30), options={"xatol": 1e-9}).x
    assert rmt.shrink(rmt.sample_eigenvalue(spike, c), c, loss) == pytest.approx(best, rel=1e-4)


def test_limits_hold_in_a_large_sample():
    rng = np.random.default_rng(0)
    basis, rotation, other = orthonormal(rng, 1500, 3), orthonormal(rng, 3, 3), np.array([20.0, 7.0, 3.5])
    x, y = spiked(rng, 750, basis, SPIKES), spiked(rng, 1500, basis @ rotation, other)
    fit = pss.fit(x, y, ranks=(3, 3), shared_rank=3, alpha=0.3)
    close(fit.cosines, rmt.limiting_cosines(SPIKES, other, 2, 1, rotation), 0.04)
    loss = 3 - np.sum((basis.T @ fit.shared_basis) ** 2)
    assert loss == pytest.approx(rmt.pooling_loss(0.3, SPIKES, other, 2, 1, rotation), rel=0.08)


def test_the_optimal_weight_minimises_the_approximate_loss():
    rotation, alphas = orthonormal(np.random.default_rng(0), 3, 3), np.linspace(0, 1, 2001)
    arguments = (10 * SPIKES, [90, 80, 70], 2, 1, rotation)
    approximate = rmt.pooling_loss(alphas, *arguments, exact=False)
    assert rmt.optimal_weight(*arguments) == pytest.approx(alphas[approximate.argmin()], abs=1e-3)
    close(rmt.pooling_loss(alphas, *arguments), approximate, 0.03)


def test_bad_arguments():
    for call, message in [
        (lambda: rmt.phi(3, 0), "c must be a positive"),
        (lambda: rmt.debias(np.nan, 1), "eigenvalue holds NaN"),
        (lambda: rmt.shrink(9, 1, "cubic"), "loss='cubic' is unknown"),
        (lambda: rmt.pooling_loss(2, [9], [9], 1, 1), "alpha must lie"),
        (lambda: rmt.optimal_weight([9, 5], [9], 1, 1), "lengths"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_gain_from_pooling_is_the_drop_in_the_approximate_loss():
    spikes = [30, 12], [50, 20], 4, 1
    x, y = rmt.phi(spikes[0], 4) ** 2, rmt.phi(spikes[1], 1) ** 2
    close(rmt.pooling_gain(*spikes), ((2 - x @ y) + (y.sum() - x.sum())) ** 2 / (4 * (2 - x @ y)))
    losses = rmt.pooling_loss([1, rmt.optimal_weight(*spikes)], *spikes, exact=False)
    close(rmt.pooling_gain(*spikes), losses[0] - losses[1])
