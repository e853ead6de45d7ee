"""Spoil data in ordinary ways. Each estimate has a bound on its held-out loss, and a caution if it is far off."""

import warnings

import numpy as np
import pytest

import pss
from benchmarks import problems, protocols
from benchmarks.peer import cross_validated_shrinkage
from tests.corruptions import CORRUPTIONS, FAULTS, corrupted
from tests.data import decaying_pair, pair, smooth_spectra

MARGIN = 0.15  # in the negative log-likelihood for each feature
# No estimate sees through these faults of a target. Each needs a caution, and has a margin over the peer that is given
# the same rows. With the caution's remedy, the usual margin holds.
UNSEEN = {
    "replicates": ({"alike_rows"}, 2.0, lambda x: (x, np.arange(len(x)) // 3)),
    "outlying row": ({"target_wild_row", "target_wild_value"}, 0.0, lambda x: (np.delete(x, 5, axis=0), None)),
}


def simulated(make):
    x, y = make(1, p=60, n_x=340)[:2]
    return x[:40], y, x[40:], None


def fitted(x, y, held, groups):
    """Return the fit, and its held-out loss."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = pss.fit(x, y, method="adaptive", groups=groups)
    return fit, -fit.covariance.log_prob(held).mean() / x.shape[1]


def peers_loss(x, y, held, groups):
    return protocols.negative_log_likelihood(cross_validated_shrinkage(x, y, groups), x, held)


def assert_valid(name, side, x, y, held, groups):
    rows, plain = len(x), (x, y, held)
    x, y, held = corrupted(name, side, *plain)
    groups = groups if len(x) == rows else None
    fit, ours = fitted(x, y, held, groups)
    if name in ("copied column", "a total", "rows sum to zero"):
        # An exact constraint rewards a variance of zero without bound, so these are judged on their distances.
        usual = fitted(*plain, groups)[0].covariance.mahalanobis(plain[2])
        assert np.isfinite(ours)
        assert 0.6 < np.median(fit.covariance.mahalanobis(held)) / np.median(usual) < 1.5
        return
    if side == "target" and name in UNSEEN:
        cautions, margin, remedy = UNSEEN[name]
        assert set(fit.cautions) & cautions
        assert ours <= peers_loss(x, y, held, groups) + margin
        mended, labels = remedy(x)
        ours = fitted(mended, y, held, labels)[1]
    if side == "target" and name == "dead column":  # its mean is lost, and no covariance can make up for that
        assert "quiet_features" in fit.cautions
        ours = fitted(x + plain[0].mean(axis=0) - x.mean(axis=0), y, held, groups)[1]
    margin = MARGIN
    if side == "target" and name == "outlying value":  # that column's variance is lost
        assert "target_wild_value" in fit.cautions
        margin += np.log(9999) / x.shape[1]
    # The peer cannot see through a fault of the recording, so it is given the sound target.
    assert ours <= peers_loss(plain[0] if name in FAULTS else x, y, held, groups) + margin


@pytest.mark.parametrize("side", ["target", "background"])
@pytest.mark.parametrize("name", CORRUPTIONS)
@pytest.mark.parametrize("make", [pair, decaying_pair], ids=["spiked", "decaying"])
def test_simulated_data(make, name, side):
    assert_valid(name, side, *simulated(make))


@pytest.mark.parametrize("with_background", [True, False])
def test_a_sensor_that_is_stuck_in_every_set(with_background):
    x, y, _ = corrupted("stuck column", "both", *simulated(decaying_pair)[:3])
    fit = pss.fit(x, y if with_background else None, method="adaptive")
    assert "constant_features" in fit.cautions
    assert fit.covariance.diagonal()[3] > 1e-3 * np.median(x.var(axis=0))
    x[:, 3] -= x[:, 3].mean()  # about zero, it could be a feature in small units
    assert "quiet_features" in pss.fit(x, method="adaptive").cautions


@pytest.mark.parametrize("with_background", [True, False])
def test_a_sensor_that_is_quiet_in_every_set(with_background):
    x, y, _ = corrupted("quiet column", "both", *simulated(decaying_pair)[:3])
    fit = pss.fit(x, y if with_background else None, method="adaptive")
    assert "quiet_features" in fit.cautions
    assert "Column 3" in str(fit.summary())
    assert "quiet_features" not in pss.fit(simulated(decaying_pair)[0], method="adaptive").cautions


def loss(x, y, held, **options):
    return -pss.fit(x, y, method="adaptive", **options).covariance.log_prob(held).mean() / x.shape[1]


@pytest.mark.parametrize("lack", ["dead column", "rows sum to zero", 1, 3, 6])
@pytest.mark.parametrize("background_rows", [70, 300])
def test_a_background_that_lacks_strong_directions_keeps_its_benefit(lack, background_rows):
    rng = np.random.default_rng(0)
    y, rows = smooth_spectra(rng, background_rows), smooth_spectra(rng, 340)
    whole_benefit = loss(rows[:40], None, rows[40:]) - loss(rows[:40], y, rows[40:])
    if lack in CORRUPTIONS:
        y = CORRUPTIONS[lack](y, rng)
    else:
        rows += rng.standard_normal((340, lack)) @ rng.standard_normal((lack, 80)) * rows.std()
    assert loss(rows[:40], None, rows[40:]) - loss(rows[:40], y, rows[40:]) > 0.75 * whole_benefit > 0.3


def test_a_useless_background_does_not_corrupt_a_good_one():
    rng = np.random.default_rng(0)
    y, (x, held) = smooth_spectra(rng, 200), np.split(smooth_spectra(rng, 340), [40])
    for useless in (rng.standard_normal((100, 80)), y[:, rng.permutation(80)]):
        assert loss(x, [useless, y], held) < loss(x, y, held) + 0.03


def test_each_member_of_a_batch_uses_the_background_that_suits_it():
    rng = np.random.default_rng(0)
    order, ys = rng.permutation(80), [smooth_spectra(rng, 200), smooth_spectra(rng, 50)]
    xs, ys[1] = np.stack([smooth_spectra(rng, 40), smooth_spectra(rng, 40)[:, order]]), ys[1][:, order]
    batch = pss.fit(xs, ys, method="adaptive").covariance.logdet()
    alone = [pss.fit(x, y, method="adaptive").covariance.logdet() for x, y in zip(xs, ys, strict=True)]
    np.testing.assert_allclose(batch / 80, np.array(alone) / 80, atol=0.01)


@pytest.mark.parametrize("rows", [40, 100, 300])
@pytest.mark.parametrize("strength", [1, 3, 10, 100])
def test_float32_keeps_a_steep_spectrum_calibrated(rows, strength):
    rng = np.random.default_rng(0)
    data = smooth_spectra(rng, rows + 300) + strength * rng.standard_normal((rows + 300, 1)) / 10
    x, held = np.split(data.astype(np.float32), [rows])
    fit = pss.fit(x, smooth_spectra(rng, 200).astype(np.float32), method="adaptive")
    assert 0.6 < fit.covariance.mahalanobis(held).mean() / 80 < 1.3


@pytest.mark.parametrize("subjects", [4, 8])
def test_few_subjects_are_not_taken_for_distinct_spikes(subjects):
    rng, (x, y, held, _) = np.random.default_rng(0), simulated(decaying_pair)
    replicates = x[:subjects].repeat(10, axis=0) + 0.02 * x.std(axis=0) * rng.standard_normal((10 * subjects, 60))
    assert loss(replicates, y, held, groups=np.arange(subjects).repeat(10)) < loss(x[:subjects], y, held) + MARGIN


def test_an_outlying_row_of_counts_that_is_zero_in_half_of_the_columns():
    x = np.random.default_rng(0).poisson(0.7, (30, 100)).astype(float)
    x[5] *= 100
    with pytest.warns(pss.FitWarning, match="Row 5|row 5"):
        assert "target_wild_row" in pss.fit(x, method="adaptive").cautions


def real(real_data, problem):
    with np.load(next(real_data.glob(f"*problems/{problem}.npz"))) as file:
        arrays = {
            key: file[key].astype(float) for key in ("target", "background", "returns", "in_time_order") if key in file
        }
    return problems.splits(arrays, 40, repeats=1, windows=2)[-1]


@pytest.mark.parametrize("side", ["target", "background"])
@pytest.mark.parametrize("name", CORRUPTIONS)
@pytest.mark.parametrize("problem", ["fmri", "ftse100", "metabolomics"])
def test_real_data(real_data, problem, name, side):
    assert_valid(name, side, *real(real_data, problem))


@pytest.mark.parametrize("name", ["dead column", "stuck column"])
def test_real_spectra_with_a_fault_in_the_background(real_data, name):
    assert_valid(name, "background", *real(real_data, "tablets"))
