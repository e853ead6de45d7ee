"""The adaptive method: its parts against dense formulas, and the whole against its promises."""

import numpy as np
import pytest
from pss._adaptive.covariances import _diagonalise
from pss._adaptive.cross_validation import choose_weights
from pss._adaptive.nonlinear import shrink_spectrum

import pss
from pss._adaptive import cross_validation
from pss._adaptive.blend import Setting, parts_of
from pss.simulate import Design, draw, paper_design, run
from tests import oracle
from tests.backends import close
from tests.data import orthonormal, pair, rough_pair, spiked

x, y = pair(1)


def adaptive(target, background, **options):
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
    assert fit.blend.tolist() == [1, 0, 0]
    # What remains is the shrinkage of the directions that only the background lends.
    assert np.linalg.norm(fit.covariance.dense() - expected, 2) < 0.3


@pytest.mark.parametrize("terms", ["_dense_terms", "_low_rank_terms"])
def test_factored_likelihood_equals_the_dense_one(monkeypatch, terms):
    for name in ("_dense_terms", "_low_rank_terms"):
        monkeypatch.setattr(cross_validation, name, getattr(cross_validation, terms))
    rng = np.random.default_rng(0)
    setting = Setting(np.array(3), np.array(50.0), np.array(1.0), np.array([9.0, 4.0]))
    parts = parts_of(np.geomspace(80, 0.5, 20), orthonormal(rng, 22, 2), np.array(1.1), setting, 20, 3)
    held, weights = rng.standard_normal((4, 22)), np.array([[0.5, 0.3, 0.2]])
    logdet, distances = cross_validation._likelihood_terms(parts, weights, held, setting.p)
    floor, vectors, excess = _diagonalise(parts, weights[0])
    dense = floor * (np.eye(22) + vectors * excess @ vectors.T)
    close(logdet[0], np.linalg.slogdet(dense)[1] + 28 * np.log(floor))
    close(distances[0], np.sum(held * np.linalg.solve(dense, held.T).T, axis=1))


@pytest.mark.parametrize("n", [150, 900])
def test_nonlinear_shrinkage_tracks_the_true_variance_along_each_eigenvector(n):
    variances = np.repeat([1.0, 3.0, 10.0], 100)
    rows = np.random.default_rng(0).standard_normal((n, 300)) * variances**0.5
    values, vectors = oracle.leading(rows.T @ rows / n, min(n, 300))
    best = variances @ vectors**2
    shrunk = shrink_spectrum(values, n, np.array(300.0))[0]
    assert np.sum((shrunk - best) ** 2) < 0.15 * np.sum((values - best) ** 2)


@pytest.mark.parametrize(
    ("name", "exact"), [("top", 0.9), ("mixed", 0.55), ("all_shared", 0.8), ("nothing_shared", 0.98)]
)
def test_on_the_papers_designs(name, exact):
    design = paper_design(name, 200)
    ours, papers = run(design, 60, method="adaptive"), run(design, 60)
    assert np.mean(ours["shared_rank"] == design.shared_rank) >= exact
    assert ours["covariance_error"].mean() < papers["covariance_error"].mean()
    assert ours["covariance_error"].mean() < 1.02 * papers["shrinkage_error"].mean()
    assert ours["likelihood_loss"].mean() < papers["likelihood_loss"].mean() or not design.shared_rank
    assert abs(ours["target_noise"].mean() - 1) < 0.04 < papers["target_noise"].mean() - 1


def test_the_blend_vanishes_for_the_spiked_model_and_helps_elsewhere():
    sample = draw(paper_design("mixed", 200), reps=20)
    assert np.mean(adaptive(sample.target, sample.background).blend[:, 0] == 1) >= 0.9
    a, b, truth = rough_pair(n_y=400)
    fit, unrelated = adaptive(a, b), adaptive(a, np.random.default_rng(0).standard_normal(b.shape))
    assert fit.blend[0] < 1
    assert unrelated.blend[2] <= 1 / 8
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
def test_awkward_sets_give_a_sound_answer(case, dtype):
    a, b = (data.astype(dtype) for data in _awkward(case))
    fit = adaptive(a, b)
    values = np.linalg.eigvalsh(fit.covariance.dense().astype(float))
    assert values[0] > 1e-5 * values[-1]
    assert 0.7 < values.sum() / a.var(axis=0, ddof=1).sum() < 1.3
    assert ("also stand in the background" in fit.summary()) == (case in ("identical", "overlapping"))


def test_a_copy_of_the_target_adds_no_confidence():
    target, _, truth = draw(paper_design("top", 200))
    noise = np.random.default_rng(0).standard_normal((200, 200))
    twice, alone = (divergence(adaptive(target, b).covariance, truth.covariance.dense()) for b in (target, noise))
    assert twice < 1.03 * alone


def test_given_values_replace_the_estimates():
    fit = adaptive(x, y, ranks=(3, 4), noise=(4.0, None), shared_rank=1, alpha=0.25)
    assert (fit.target_rank, fit.background_rank, fit.shared_rank, fit.alpha) == (3, 4, 1, 0.25)
    assert fit.target_noise == pytest.approx(4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_does_not_choose_the_blend(dtype):
    losses = np.tile(np.linspace(2e4, 3e4, 40, dtype=dtype), (15, 1))
    scored, step = np.ones(40, bool), np.spacing(losses[0])
    losses[10] -= 2 * step
    close(choose_weights(losses, scored), [1, 0, 0])
    losses[10] -= 1
    close(choose_weights(losses, scored), [0.25, 0.25, 0.5])


def test_the_order_of_equally_long_rows_does_not_matter():
    rng = np.random.default_rng(2)
    x, y = np.sign(
        rng.standard_normal((2, 20, 40)) @ (rng.standard_normal((40, 40)) * np.geomspace(1, 0.05, 40)[:, None])
    )
    fits = [pss.fit(rows, y, method="adaptive", center=False, noise=(0.3, 0.3)) for rows in (x, x[::-1])]
    close(fits[0].covariance.dense(), fits[1].covariance.dense())
