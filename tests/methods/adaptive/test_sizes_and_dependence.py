"""Faults that the likelihood of independent rows cannot see: the largest variances, and rows that depend on others."""

import numpy as np
import pytest

import pss
from tests.data import orthonormal

P = 120
AXES = orthonormal(np.random.default_rng(0), P, P)


def power_law(rng, n, power=1):
    return rng.standard_normal((n, P)) @ (AXES * np.arange(1, P + 1.0) ** (-power / 2)).T


def distance(covariance, rows):
    return covariance.mahalanobis(rows).mean() / rows.shape[-1]


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("backgrounds", [1, 2])
def test_the_leading_variances_are_those_of_the_targets_rows(n, backgrounds):
    rng = np.random.default_rng(n)
    x = power_law(rng, n, 2)
    covariance = pss.estimate_covariance(x, [power_law(rng, 800, 2) for _ in range(backgrounds)], method="adaptive")
    axes = AXES[:, :2]
    assert np.diag(axes.T @ (covariance @ axes)) / (x @ axes).var(axis=0, ddof=1) == pytest.approx([1, 1], abs=0.12)


@pytest.mark.parametrize(("subjects", "replicates", "error"), [(10, 6, 0.2), (20, 2, 0.5), (6, 25, 1.0)])
def test_groups_calibrate_the_covariance_for_new_subjects(subjects, replicates, error):
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(subjects), replicates)

    def measured(subject):
        count = subject.max() + 1
        levels = rng.standard_normal((count, P)) + 8 * rng.standard_normal((count, 3)) @ AXES[:3]
        return levels[subject] + error * rng.standard_normal((len(subject), P))

    fit = pss.fit(measured(labels), measured(np.arange(200)), groups=labels, method="adaptive")
    new = measured(np.arange(300))
    assert 0.7 < distance(fit.covariance, new) < 1.4
    assert np.mean(fit.p_value(new) <= 0.1) < 0.3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rows", [30, 20, 4])
def test_a_pooled_background_that_holds_the_target_less_a_mean(dtype, rows):
    rng = np.random.default_rng(0)
    classes = np.stack([power_law(rng, 30) + k for k in range(4)]).astype(dtype)
    pooled = (classes - classes.mean(axis=1, keepdims=True)).reshape(-1, P)
    targets = np.concatenate([classes[:2, :rows], power_law(rng, rows)[None].astype(dtype)])
    fits = pss.fit(targets, pooled, method="adaptive")
    assert ["shared_rows" in fit.cautions for fit in fits] == [True, True, False]
    assert distance(fits[0].covariance, power_law(rng, 300).astype(dtype)) < 2


def test_duplicates_in_a_background_are_no_overlap():
    rng = np.random.default_rng(0)
    background = np.repeat(power_law(rng, 50), 3, axis=0)
    assert "shared_rows" not in pss.fit(power_law(rng, 30), background, method="adaptive").cautions


def test_a_background_that_contains_the_target_corrects_no_variance():
    """Its leading axes then depend on the target's rows, so the sample variance along them is biased."""
    rng = np.random.default_rng(0)
    x, y = power_law(rng, 40), power_law(rng, 100)
    contained, alone = (pss.estimate_covariance(x, other, method="adaptive") for other in (np.vstack([x, y]), None))
    np.testing.assert_allclose(contained.diagonal(), alone.diagonal(), rtol=1e-6)


def test_rescaled_rows_with_many_spikes_do_not_pass_for_spiked():
    def joint_span_weight(rank):
        spikes = tuple(np.geomspace(600, 150, rank))
        target = pss.simulate.draw(pss.simulate.Design(300, 30, 5, spikes, spikes, student_t=5)).target
        fit = pss.fit(target, method="adaptive")
        assert rank <= fit.target_rank <= rank + 1
        assert "were rescaled" in fit.summary()
        return fit.blend[0]

    assert (joint_span_weight(5), joint_span_weight(9)) == (1, 0)
