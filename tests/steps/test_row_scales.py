"""`heavy_tails`: against the oracle, and through every way of giving rows."""

import numpy as np
import pytest
from scipy import sparse

import pss
from pss import simulate
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._input.rescaled import RescaledRows
from pss._input.rows import Rows
from pss._steps import row_scales
from tests.backends import close, jax
from tests.data import decaying_pair
from tests.steps import row_scales_oracle

SPIKES = (90.0, 60.0, 40.0, 25.0)


def sample(student_t, p=600, n=60, seed=0, strength=1, reps=None):
    """Four spikes in each set, of which two are shared."""
    spikes = tuple(strength * spike for spike in SPIKES)
    design = simulate.Design(p, n, 3 * n, spikes, spikes, (0, 2), (1, 2), student_t=student_t)
    return simulate.draw(design, reps, seed)[:2]


def ranks(fit):
    return int(fit.target_rank), int(fit.background_rank), int(fit.shared_rank)


X, Y = sample(4)


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_view_has_the_products_of_the_rescaled_rows(shape, weighted):
    rng = np.random.default_rng(0)
    x, t, vectors = rng.standard_normal(shape), rng.uniform(0.2, 5, shape[0]), rng.standard_normal((shape[1], 3))
    weights = rng.uniform(0, 1, shape[0]) if weighted else np.ones(shape[0])
    rows = Rows("x", x, np.empty(0), row_scale=weights[:, None] ** 0.5 if weighted else None).centred(True)
    view, z = RescaledRows.of(rows, t**-0.5, center=True), row_scales_oracle.rescaled(x, t / weights)
    close(view.gram(True)[0], z @ z.T if view.wide else z.T @ z)
    close(view.scatter_times(vectors), z.T @ z @ vectors)
    close(view.row_squares(), np.sum(z * z, axis=1))
    close(view.column_squares(), np.sum(z * z, axis=0))


@pytest.mark.parametrize("p", [40, 600])
@pytest.mark.thorough_on_jax
def test_the_papers_method_is_that_of_the_rescaled_rows(backend, p):
    x, y = sample(4, p)
    fit = pss.fit(backend.array(x), backend.array(y), heavy_tails=True)
    rescaled = [row_scales_oracle.without_row_scales(rows, row_scales_oracle.row_scales(rows)) for rows in (x, y)]
    values = np.linalg.svdvals(rescaled[0])[: min(p, len(x) - 1)] ** 2 / (len(x) - 1)
    backend.check(fit.target_eigenvalues, values, 10)
    backend.check(fit.covariance.mean, x.mean(axis=0))


@pytest.mark.parametrize(("p", "strength"), [(600, 1), (20_000, 100)])
def test_the_ranks_survive_heavy_tails(method, p, strength):
    x, y = sample(4, p, strength=strength)
    assert ranks(pss.fit(x, y, method=method, heavy_tails=True)) == (4, 4, 2)
    assert pss.fit(x, y, method=method, heavy_tails=False).target_rank > 8


@pytest.mark.parametrize("p", [30, 600])
def test_gaussian_rows_are_left_alone(method, p):
    x, y = sample(None, p, reps=20)
    on, off = (pss.fit(x, y, method=method, heavy_tails=wanted) for wanted in (True, False))
    close(on.covariance.diagonal(), off.covariance.diagonal(), 1e-10)
    assert "heavy" not in on.summary() + off.summary()


def test_what_the_summaries_say():
    assert "heavy_tails" in pss.fit(X, Y).cautions
    for fit in (pss.fit(X, Y, heavy_tails=True), pss.fit(X, Y, method="adaptive")):
        assert "were rescaled" in fit.summary()
        assert not fit.cautions
    assert "rescaled" not in pss.fit(X, Y, method="adaptive", heavy_tails=False).summary()


def test_members_of_a_batch_are_rescaled_each_by_itself(method):
    targets = np.stack([X, sample(None)[0], np.full_like(X, np.nan)])
    with pytest.warns(pss.FitWarning, match="NaN"):
        batch = pss.fit(targets, sample(None)[1], method=method, heavy_tails=True)
    for i in range(2):
        alone = pss.fit(targets[i], sample(None)[1], method=method, heavy_tails=True)
        close(batch[i].covariance.diagonal(), alone.covariance.diagonal())
    assert "in 1 of 3 members" in batch.summary()


@pytest.mark.parametrize("p", [40, 600])
def test_rows_of_weight_zero_are_absent(method, p):
    x, y = sample(4, p)
    padded, weights = np.vstack([x, np.full((7, p), np.nan)]), np.arange(67) < 60
    fits = (
        pss.fit(padded, y, weights=weights, method=method, heavy_tails=True),
        pss.fit(x, y, method=method, heavy_tails=True),
    )
    close(*(fit.covariance.diagonal() for fit in fits), 1e-6)


@pytest.mark.parametrize(
    "changed",
    [
        lambda: {"target": X, "weights": 0.5 ** (np.arange(60) / 40)},
        lambda: {"target": np.where(np.random.default_rng(0).random(X.shape) < 0.05, np.nan, X), "missing": "estimate"},
        lambda: {"target": X, "noise": (1, 1)},
        lambda: {"target": X, "center": False},
        lambda: {"target": pss.Moments().update(X)},
    ],
    ids=["weights", "missing values", "given noise", "not centred", "a short stream"],
)
def test_other_options(method, changed):
    assert ranks(pss.fit(background=Y, method=method, heavy_tails=True, **changed())) == (4, 4, 2)


def test_a_given_noise_level_is_that_of_the_estimate(method):
    fit = pss.fit(2 * X, Y, method=method, heavy_tails=True, noise=(1, 1))
    assert fit.target_noise == pytest.approx(1)
    assert np.mean(fit.covariance.noise) == pytest.approx(1, abs=0.1)


def test_groups_are_left_out_together():
    assert ranks(pss.fit(X, Y, method="adaptive", groups=np.arange(60) // 3)) == (4, 4, 2)


def test_duplicates_do_not_look_like_small_rows():
    x, y = sample(None)
    assert "rescaled" not in pss.fit(np.vstack([x, x[:10]]), y, heavy_tails=True).summary()


def test_sparse_rows(method):
    x, y = (np.where(np.abs(rows) > 0.3, rows, 0) for rows in (X, Y))
    fits = [pss.fit(kind(x), kind(y), method=method, heavy_tails=True) for kind in (sparse.csr_array, np.asarray)]
    close(*(fit.covariance.diagonal() for fit in fits), 1e-7)


@pytest.mark.parametrize("p", [100, 600])
def test_large_data_use_their_leading_directions(monkeypatch, p):
    monkeypatch.setattr(row_scales, "LARGEST_EXACT", 0)
    assert ranks(pss.fit(*sample(4, p, n=120), heavy_tails=True)) == (4, 4, 2)
    assert "rescaled" not in pss.fit(*sample(None, p, n=120), heavy_tails=True).summary()


@pytest.mark.thorough
def test_under_jit():
    traced = jax.jit(lambda x, y: pss.fit(x, y, heavy_tails=True, max_rank=8))(X, Y)
    close(traced.covariance.diagonal(), pss.fit(X, Y, heavy_tails=True).covariance.diagonal())


def test_the_whole_spectrum_and_the_anomaly_scores_take_the_rows_as_they_are():
    rng = np.random.default_rng(0)
    x, y = (rows * np.exp(0.5 * rng.standard_normal((len(rows), 1))) for rows in decaying_pair()[:2])
    on, off = (pss.fit(x, y, method="adaptive", heavy_tails=wanted) for wanted in (None, False))
    assert "rescaled" in on.summary()
    close(on.covariance.dense(), off.covariance.dense())
    close(on.anomaly_score(), off.anomaly_score())


def test_without_the_rows_the_default_does_nothing_and_true_is_refused(method):
    x, y = sample(4, p=40)
    stream = pss.Moments().update(y)
    assert (
        pss.fit(x, stream, method=method).background_rank
        == pss.fit(x, y, method=method, heavy_tails=False).background_rank
    )
    for background in (stream, pss.prepare(stream, method=method)):
        with pytest.raises(ValueError, match="heavy_tails=True needs every row of background"):
            pss.fit(x, background, method=method, heavy_tails=True)


def test_a_prepared_background_must_agree(method):
    prepared = pss.prepare(Y, method=method, heavy_tails=True)
    assert ranks(pss.fit(X, prepared, method=method, heavy_tails=True)) == (4, 4, 2)
    with pytest.raises(ValueError, match="prepared with heavy_tails=True"):
        pss.fit(X, prepared, method=method, heavy_tails=False)
    with pytest.raises(TypeError, match="heavy_tails"):
        pss.fit(X, Y, heavy_tails="yes")


def test_in_simulations(tmp_path):
    design = simulate.paper_design("top", 200, student_t=5)
    table = simulate.run(design, 10, estimators={"plain": {}, "rescaled": {"heavy_tails": True}})
    plain, rescaled = table["covariance_error"].reshape(10, 2).mean(axis=0)
    assert rescaled < 0.6 * plain
    simulate.run(design, 1, checkpoint=tmp_path)
    simulate.run(design, 1, checkpoint=tmp_path, heavy_tails=False)
    with pytest.raises(ValueError, match="heavy_tails"):
        simulate.run(design, 1, checkpoint=tmp_path, heavy_tails=True)
    with pytest.raises(ValueError, match="heavy_tails"):
        simulate.run(simulate.paper_design("top", 200), 1, engine="spectral", heavy_tails=True)


def very_wide(seed=0):
    """Three factors hold most of the variance, and the bulk of 20 rows is only a few percent wide."""
    spikes = (60_000.0, 20_000.0, 8_000.0)
    return simulate.draw(simulate.Design(60_000, 20, 20, spikes, spikes, student_t=4), seed=seed).target


@pytest.mark.thorough_on_jax
def test_the_scales_of_very_wide_rows_are_refined(backend):
    x = very_wide()
    fit = pss.fit(backend.array(x), heavy_tails=True)
    rescaled = row_scales_oracle.without_row_scales(x, row_scales_oracle.row_scales(x))
    backend.check(fit.target_eigenvalues[3:], np.linalg.svdvals(rescaled)[3:-1] ** 2 / 19, 100)
    assert int(fit.target_rank) == 3


def test_refined_scales_with_absent_rows_weights_and_a_gaussian_member():
    x, gaussian = very_wide(1), np.random.default_rng(0).standard_normal((20, 60_000))
    alone = pss.fit(x, heavy_tails=True)
    with_absent = pss.fit(np.vstack([x, 9 * x[:2] + 1]), weights=np.arange(22) < 20, heavy_tails=True)
    close(with_absent.target_eigenvalues, alone.target_eigenvalues, 1e-6)
    assert pss.fit(x, weights=np.linspace(1, 1.3, 20), heavy_tails=True).target_rank == 3
    batch = pss.fit(np.stack([x, gaussian]), heavy_tails=True)
    close(batch[0].target_eigenvalues, alone.target_eigenvalues, 1e-6)
    close(batch[1].target_eigenvalues, pss.fit(gaussian).target_eigenvalues, 1e-6)


def test_refined_scales_are_the_true_ones_under_uneven_weights():
    rng, n, p = np.random.default_rng(0), 20, 60_000
    scales = 4 / rng.chisquare(4, n)
    x = (rng.standard_normal((n, 2)) @ rng.standard_normal((2, p)) + rng.standard_normal((n, p))) * scales[
        :, None
    ] ** 0.5
    rows = Rows("x", x, np.empty(0), row_scale=np.linspace(1, 1.5, n)[:, None]).centred(True)
    view = row_scales.rescale_rows(rows, FixedParameters(), Options(), rule=None)
    assert np.std(np.log(view.factors[:, 0] ** 2 * scales)) < 0.015
