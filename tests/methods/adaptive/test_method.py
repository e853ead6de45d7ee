"""The adaptive method against its promises."""

import numpy as np
import pytest

import pss
from pss._backend.arrays import to_numpy
from pss.simulate import Design, draw, paper_design, run
from tests.backends import close
from tests.data import decaying_pair, orthonormal, pair, spiked
from tests.methods.paper import oracle

x, y = pair(1)


def adaptive(target, background=None, **options):
    return pss.fit(target, background, method="adaptive", **options)


def divergence(covariance, truth):
    ratios = np.linalg.eigvals(covariance.solve(truth)).real
    return np.sum(ratios - 1 - np.log(ratios)) / 2


def test_joint_span_against_its_three_dense_blocks():
    design = Design(400, 300, 800, (30, 20, 12), (25, 18, 10), (0, 1), (0, 2))
    a, b, _ = draw(design)
    X, Y = (oracle.one_set(data, False, 3, 1.0) for data in (a, b))
    excess, cross = np.diag(X.spikes - 1), X.vectors.T @ Y.vectors
    observed = Y.vectors.T @ (a.T @ a / 300) @ Y.vectors - np.eye(3)
    blocks = np.block([[excess * X.phi**2, excess @ cross], [cross.T @ excess, observed]])
    dual = np.linalg.pinv(np.hstack([X.vectors, Y.vectors]))
    values, vectors = np.linalg.eigh(dual.T @ blocks @ dual)
    expected = np.eye(400) + vectors * np.maximum(values, 0) @ vectors.T
    fit = adaptive(a, b, center=False, ranks=(3, 3), noise=(1, 1))
    assert fit.blend == pytest.approx([1, 0, 0], abs=1e-3)
    # What remains is the shrinkage of the directions that only the background lends.
    assert np.linalg.norm(fit.covariance.dense() - expected, 2) < 0.3


@pytest.mark.parametrize(
    ("name", "exact", "loss"),
    [
        ("top", 0.9, 0.92),
        ("mixed", 0.55, 0.85),
        ("all_shared", 0.8, 0.65),
        ("model_4", 0.75, 0.7),
        ("nothing_shared", 0.98, 1.02),
    ],
)
def test_on_the_papers_designs(name, exact, loss):
    design = paper_design(name, 200)
    ours, papers = run(design, 60, method="adaptive"), run(design, 60)
    assert np.mean(ours["shared_rank"] == design.shared_rank) >= exact
    assert ours["covariance_error"].mean() < papers["covariance_error"].mean()
    assert ours["covariance_error"].mean() < 1.02 * papers["shrinkage_error"].mean()
    assert ours["likelihood_loss"].mean() < loss * papers["likelihood_loss"].mean()
    assert abs(ours["target_noise"].mean() - 1) < 0.04 < papers["target_noise"].mean() - 1


def test_the_blend_vanishes_for_the_spiked_model_and_helps_elsewhere():
    sample = draw(paper_design("mixed", 200), reps=20)
    assert np.mean(adaptive(sample.target, sample.background).blend[:, 0] >= 0.75) >= 0.95
    a, b, truth = decaying_pair(n_y=400)
    fit, unrelated = adaptive(a, b), adaptive(a, np.random.default_rng(0).standard_normal(b.shape))
    assert fit.blend[0] < 1
    assert unrelated.blend[2] == 0
    assert "help from the background: +" in fit.summary()
    assert "It did not help" in unrelated.summary()
    losses = [divergence(estimate.covariance, truth) for estimate in (fit, unrelated, pss.fit(a, b))]
    assert losses == sorted(losses)


@pytest.mark.parametrize("spikes", [(60, 25, 15), (30_000, 400, 15)])
@pytest.mark.parametrize("spread", [0, 0.7])
def test_feature_noise_is_found_and_white_noise_left_alone(spikes, spread):
    a, b, _ = draw(Design(100, 600, 600, spikes, spikes, (0, 2), (0, 2)))
    scales = np.exp(spread * np.random.default_rng(0).standard_normal(100))
    fit = adaptive(a * scales, b * scales)
    assert np.std(np.log(fit.covariance.noise / scales**2)) < (0.08 if spread else 0.01)
    assert (fit.target_rank, fit.shared_rank) == (3, 2)


@pytest.mark.parametrize(("p", "n", "strength"), [(100, 30, 1e4), (100, 600, 1e3), (2500, 60, 1e4)])
def test_strong_spikes_cost_no_likelihood(p, n, strength):
    spikes = strength * np.array([30, 15, 8])
    a, b, truth = draw(Design(p, n, 200, spikes, spikes[::-1] * [8, 1, 0.2], (0, 2), (0, 2)))
    fit, rows = adaptive(a, b), truth.covariance.sample(500, seed=1)
    ours, papers = (
        np.mean(truth.covariance.log_prob(rows) - f.covariance.log_prob(rows)) for f in (fit, pss.fit(a, b))
    )
    assert fit.blend[0] > 0
    assert ours < 1.05 * papers


def test_a_background_with_other_strengths_is_pooled_less():
    weights = []
    for name in ("model_4", "model_3"):  # both share the whole span, and the first has the nearer strengths
        sample = draw(paper_design(name, 400), reps=4)
        weights.append(np.mean(adaptive(sample.target, sample.background).blend[:, 2]))
    assert 0 < 2 * weights[1] < weights[0]


def test_two_backgrounds_that_each_share_half():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        basis, spikes = orthonormal(rng, 300, 10), np.geomspace(30, 12, 6)
        target, truth = (
            spiked(rng, 60, basis[:, :6], spikes),
            np.eye(300) + basis[:, :6] * (spikes - 1) @ basis[:, :6].T,
        )
        halves = [spiked(rng, 400, basis[:, columns], spikes[:5]) for columns in ([0, 2, 4, 6, 7], [1, 3, 5, 8, 9])]
        fits = [adaptive(target, backgrounds) for backgrounds in (halves, *halves)]
        errors.append([np.linalg.norm(fit.covariance.dense() - truth) for fit in fits])
    both, *alone = np.mean(errors, axis=0)
    assert both < 0.85 * min(alone)
    assert (fits[0].shared_ranks, fits[0].shared_rank) == ((3, 3), 6)
    assert [covariance.shape for covariance in fits[0].background_covariance] == [(300, 300)] * 2
    assert fits[0].transform(target, "contrast", 2).shape == (60, 2)
    assert "background 1" in fits[0].summary()


def test_the_same_background_twice_counts_once():
    once, twice = adaptive(x, y), adaptive(x, [y, y])
    close(twice.covariance.dense(), once.covariance.dense(), 1e-6)
    assert twice.shared_rank == once.shared_rank == 2


def _counts(rng, n):
    return rng.poisson(np.geomspace(0.005, 3, 60) * rng.gamma(4, 0.25, (n, 1))).astype(float)


def _awkward(case):
    rng = np.random.default_rng(0)
    a, b = x.copy(), y.copy()
    if case == "duplicated":
        a[:, :5], b[:, :5] = a[:, 5:10], b[:, 5:10]
    elif case == "constant":
        a[:, :20], b[:, 10:25] = 3.0, 0.0
    return {
        "identical": (x, x),
        "overlapping": (x, np.vstack([x[:15], 4 * y])),
        "counts": (_counts(rng, 40), _counts(rng, 90)),
        "noise": (x, rng.standard_normal(y.shape)),
        "tiny": (x[:5], y[:5]),
    }.get(case, (a, b))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("case", ["identical", "overlapping", "duplicated", "constant", "counts", "noise", "tiny"])
def test_awkward_sets_give_a_valid_answer(case, dtype):
    a, b = (data.astype(dtype) for data in _awkward(case))
    fit = adaptive(a, b)
    values = np.linalg.eigvalsh(fit.covariance.dense().astype(float))
    assert values[0] > 1e-5 * values[-1]
    assert 0.7 < values.sum() / a.var(axis=0, ddof=1).sum() < 1.3
    assert ("also occur in the background" in fit.summary()) == (case in ("identical", "overlapping"))


def test_a_copy_of_the_target_adds_no_confidence():
    target, _, truth = draw(paper_design("top", 200))
    noise = np.random.default_rng(0).standard_normal((200, 200))
    twice, alone = (divergence(adaptive(target, b).covariance, truth.covariance.dense()) for b in (target, noise))
    assert twice < 1.03 * alone


def test_given_values_replace_the_estimates():
    fit = adaptive(x, y, ranks=(3, 4), noise=(4.0, None), shared_rank=1, alpha=0.25)
    assert (fit.target_rank, fit.background_rank, fit.shared_rank, fit.alpha) == (3, 4, 1, 0.25)
    assert fit.target_noise == pytest.approx(4)


def test_the_order_of_equally_long_rows_does_not_matter():
    rng = np.random.default_rng(2)
    x, y = np.sign(
        rng.standard_normal((2, 20, 40)) @ (rng.standard_normal((40, 40)) * np.geomspace(1, 0.05, 40)[:, None])
    )
    fits = [pss.fit(rows, y, method="adaptive", center=False, noise=(0.3, 0.3)) for rows in (x, x[::-1])]
    close(fits[0].covariance.dense(), fits[1].covariance.dense())


@pytest.mark.parametrize("background", [y, None], ids=["background", "alone"])
@pytest.mark.parametrize("n", [2, 3, 4, 6])
def test_a_handful_of_rows_keeps_the_scale(n, background):
    rows = pair(1, n_x=600)[0]
    covariance = adaptive(rows[: 40 * n].reshape(40, n, 60), background).covariance
    assert 0.6 < np.median(covariance.diagonal().sum(axis=1)) / rows.var(axis=0).sum() < 1.6
    assert 0.5 < np.median(covariance.mahalanobis(rows[300:])) / 60 < 1.5 + 4 / n


def test_features_that_are_almost_always_zero_do_not_blow_distances_up():
    rng = np.random.default_rng(0)
    rows = np.maximum(decaying_pair(n_x=1400)[0] / decaying_pair()[2].diagonal() ** 0.5 - rng.uniform(-1, 3, 60), 0)
    assert np.any(np.ptp(rows[:40], axis=0) == 0)
    assert 0.6 < adaptive(rows[:40], rows[40:400]).covariance.mahalanobis(rows[400:]).mean() / 60 < 2


def test_groups_keep_replicates_from_fooling_the_folds():
    subjects, background, _ = decaying_pair(n_x=215)
    rows = subjects[:15].repeat(6, axis=0) + 0.2 * decaying_pair(n_x=305)[0][215:]
    with pytest.warns(pss.FitWarning, match="Pass groups="):
        fooled = adaptive(rows, background).covariance
    grouped = adaptive(rows, background, groups=np.arange(90) // 6).covariance
    assert grouped.mahalanobis(subjects[15:]).mean() / 60 < 1.5 < 3 < fooled.mahalanobis(subjects[15:]).mean() / 60


def test_no_background(method):
    fit = pss.fit(x, method=method)
    assert (fit.target_rank, fit.shared_rank, fit.background_rank, fit.background_covariance) == (4, 0, 0, None)
    assert fit.transform(x, "contrast").shape == fit.transform(x).shape == (40, 4)
    assert "background" not in fit.summary()
    if method == "paper":
        close(fit.covariance.dense(), oracle.fit(x, y, shared_rank=0).covariance)


def test_rows_of_zeros_are_not_shared_rows():
    a, b = (np.vstack([np.zeros((3, 60)), rows]) for rows in (x, y))
    assert "shared_rows" not in adaptive(a, b).cautions


@pytest.mark.parametrize("tails", [np.inf, 4])
def test_p_values_hold_their_level_gaussian_or_not(tails):
    rng, (rows, background, _) = np.random.default_rng(0), decaying_pair(n_x=12_000)
    rows = rows if tails == np.inf else rows * np.sqrt(tails / rng.chisquare(tails, (len(rows), 1)))
    rows = rows.reshape(30, 400, 60)
    p_values = adaptive(rows[:, :100], background).p_value(rows[:, 100:])
    assert 0.03 < np.mean(p_values <= 0.05) < 0.08
    assert p_values.mean() == pytest.approx(0.5, abs=0.05)


def test_rows_like_the_backgrounds_are_anomalies():
    a, b = pair(1, n_x=240, n_y=290, distinct=(2, 4))
    fit, others = adaptive(a[:40], b[:90]), 4 * (b[90:] - b.mean(axis=0)) + a.mean(axis=0)
    assert np.mean(fit.p_value(others) <= 0.05) > 0.6 > 0.15 > np.mean(fit.p_value(a[40:]) <= 0.05)
    with pytest.raises(ValueError, match="method='adaptive'"):
        pss.fit(a, b).anomaly_score(a)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(700, 650), (2300, 2100)], ids=["two folds", "one fold and a leading span"])
def test_large_data_stay_calibrated(monkeypatch, shape):
    (n, p), rng = shape, np.random.default_rng(0)
    scales, basis = np.exp(0.5 * rng.standard_normal(p)), orthonormal(rng, p, 300)
    rows = spiked(rng, n + 900, basis, 1 + 200 / np.arange(1, 301)) * scales
    monkeypatch.setattr("pss._methods.adaptive.constants.LEADING_DENSE", 256)
    fit = adaptive(rows[:n], rows[n : n + 500], max_rank=None)
    assert fit.covariance.mahalanobis(rows[-400:]).mean() / p == pytest.approx(1, abs=0.1)
    assert 0.3 < fit.p_value(rows[-400:]).mean() < 0.7


def test_a_feature_that_has_never_moved_is_left_room_to():
    a, b, _ = decaying_pair(n_y=300)
    a[:, 0], b[:, 0] = 0, 0
    variances = adaptive(a, b).covariance.diagonal()
    assert 1e-3 < variances[0] / np.mean(variances) < 0.1


def test_a_large_stream_gives_what_its_rows_do(monkeypatch):
    monkeypatch.setattr("pss._methods.adaptive.features.LARGEST_EXACT", 50)
    monkeypatch.setattr("pss._methods.adaptive.constants.LEADING_DENSE", 30)
    rows, background, truth = decaying_pair(n_x=1500)
    streamed, whole = (adaptive(target, background).covariance for target in (pss.Moments().update(rows), rows))
    close(streamed.dense(), whole.dense(), 1e-6)
    assert divergence(whole, truth) < divergence(pss.fit(rows, background).covariance, truth) / 3


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_fold_that_trains_on_duplicates_of_one_row(dtype):
    a, b = (rows.astype(dtype) for rows in pair(1))
    rows = a[[0, 1, 1]]
    ratio = pss.fit(rows, b, method="adaptive").covariance.diagonal().sum() / rows.var(axis=0, ddof=1).sum()
    assert 0.3 < ratio < 5


@pytest.mark.parametrize("scale", [1e4, 1e9])
@pytest.mark.thorough_on_jax
def test_a_column_on_a_far_larger_scale(backend, scale):
    a, b, _ = decaying_pair(p=60, n_x=250, n_y=200)
    units = np.r_[scale, np.ones(59)]
    fit = adaptive(backend.array(a[:50] * units), backend.array(b * units))
    assert to_numpy(fit.p_value(backend.array(a[50:] * units))).mean() == pytest.approx(0.5, abs=0.15)
    basis = np.hstack([to_numpy(fit.shared_basis), to_numpy(fit.distinct_basis)])
    close(basis.T @ basis, np.eye(int(fit.target_rank)), 0.01)
    assert abs(basis[0, 0]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.thorough_on_jax
@pytest.mark.filterwarnings("ignore:The .* given rank includes spikes at or under the bulk edge")
def test_huge_columns_among_few(backend, seed):
    rng = np.random.default_rng(seed)
    loadings, units = rng.normal(size=(3, 8)), np.r_[1e10, 1e10, np.ones(6)]
    a, b = ((rng.normal(size=(n, 8)) + rng.normal(size=(n, 3)) @ loadings) * units for n in (30, 80))
    fit = adaptive(backend.array(a), backend.array(b), ranks=(3, 3), shared_rank=0)
    for basis in (to_numpy(fit.distinct_basis), to_numpy(fit.background_distinct_basis)):
        close(basis.T @ basis, np.eye(3), 0.03)
        close(np.sum(basis[:2, :2] ** 2), 2, 0.03)


@pytest.mark.parametrize("seed", range(6))
def test_duplicates_of_a_column_leave_the_matrix_invertible(seed):
    a, b = (np.c_[rows, rows[:, 0]] for rows in decaying_pair(seed, p=30, n_x=100, n_y=200)[:2])
    assert np.linalg.cond(adaptive(a, b).covariance.dense()) < 1e7
