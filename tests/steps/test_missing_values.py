"""`missing="estimate"`."""

import numpy as np
import pytest
from scipy import sparse, stats

import pss
from tests.backends import close, jax
from tests.data import decaying_pair, orthonormal, pair, spiked

x, y = pair(1)


def at_random(rows, share=0.1):
    return np.where(np.random.default_rng(len(rows)).random(rows.shape) < share, np.nan, rows)


def listed_late(rows):
    rows = rows.copy()
    rows[: len(rows) // 2, ::5] = np.nan
    return rows


def estimate(*data, **options):
    return pss.fit(*data, missing="estimate", **options)


@pytest.mark.parametrize("hide_values", [at_random, listed_late])
def test_it_wins_back_half_of_what_the_column_mean_gives_away(method, hide_values):
    losses = []
    for seed in range(3):
        a, b = pair(seed, p=100, n_x=600, n_y=200, strength=6)
        whole, held = (a[:100], b), a[100:]
        incomplete = [hide_values(rows) for rows in whole]
        means = [np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows) for rows in incomplete]
        losses.append(
            [-estimate(*data, method=method).covariance.log_prob(held).mean() for data in (whole, incomplete, means)]
        )
    best, ours, filled = np.mean(losses, axis=0)
    assert best < ours < (best + filled) / 2


def test_hide_values_columns_keep_their_variance():
    a, b, _ = decaying_pair(p=100, n_x=120, n_y=200)
    ratios = estimate(listed_late(a), b, method="adaptive").covariance.diagonal() / a.var(axis=0)
    assert np.median(ratios[::5]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("side", [0, 1])
def test_a_column_that_one_set_lacks_is_kept(method, side):
    rng = np.random.default_rng(0)
    basis = orthonormal(rng, 40, 2)
    data, truth = [spiked(rng, 300, basis, [90, 50]) for _ in range(2)], np.eye(40) + basis * [89, 49] @ basis.T
    column = np.diag(truth).argmax()
    data[side][:, column] = np.nan
    fit = estimate(*data, method=method)
    close([fit.covariance, fit.background_covariance][side].dense()[column], truth[column], 0.3)
    data[1 - side][:, column] = np.nan
    with pytest.raises(ValueError, match=f"no value in the columns {column}"):
        estimate(*data, method=method)


def test_a_column_that_a_frame_does_not_name_is_a_missing_value(method):
    pandas = pytest.importorskip("pandas")
    a, b = (pandas.DataFrame(rows).add_prefix("c") for rows in (x, y))
    last = a.columns[-1]
    blank = a.assign(**{last: np.nan})
    fit, expected = estimate(a.drop(columns=last), b, method=method), estimate(blank, b, method=method)
    close(fit.covariance.dense(), expected.covariance.dense())
    close(fit.covariance.log_prob(a.drop(columns=last)), expected.covariance.log_prob(blank))
    close(fit.transform(a.drop(columns=last).iloc[0]), expected.transform(blank.iloc[0]))
    close(
        estimate(a, b.drop(columns="c3"), method=method).covariance.dense(),
        estimate(a, b.assign(c3=np.nan), method=method).covariance.dense(),
    )
    with pytest.warns(UserWarning, match="Only target has the columns 'c3', and only background has 'C3'"):
        estimate(a, b.rename(columns={"c3": "C3"}), method=method)
    with pytest.raises(ValueError, match="no column name in common"):
        estimate(a, b.add_prefix("other "), method=method)
    with pytest.raises(ValueError, match="lacks the columns 'c3'"):
        pss.fit(a, b, method=method).transform(a.drop(columns="c3"))


@pytest.mark.parametrize(("side", "name"), [(0, "target"), (1, "background")])
def test_a_set_of_nothing_but_missing_values_is_refused(method, side, name):
    data = [x, y]
    whole, data[side] = data[side], data[side] * np.nan
    with pytest.raises(ValueError, match=f"{name} has only missing values"):
        estimate(*data, method=method)
    data[side] = np.stack([whole, data[side]])
    with pytest.warns(pss.FitWarning):
        assert (estimate(*data, method=method).status != 0).tolist() == [False, True]


def test_a_background_that_is_scored_on_the_target_is_filled_without_it():
    incomplete = at_random(y)
    alone = estimate(x, pss.prepare(incomplete, method="adaptive", missing="estimate"), method="adaptive")
    for target in (x, at_random(pair(2)[0])):
        close(estimate(target, incomplete, method="adaptive").background_eigenvalues, alone.background_eigenvalues)


def test_complete_data_give_the_usual_fit_and_no_input_is_changed(method):
    close(estimate(x, y, method=method).covariance.dense(), pss.fit(x, y, method=method).covariance.dense(), 0)
    incomplete = at_random(x)
    batch = estimate(np.stack([x, incomplete]), y, method=method)
    close(batch[0].covariance.dense(), pss.fit(x, y, method=method).covariance.dense())
    close(batch[1].covariance.dense(), estimate(incomplete, y, method=method).covariance.dense(), 1e-6)
    np.testing.assert_array_equal(incomplete, at_random(x))


@pytest.mark.parametrize("share", [0.02, 0.5])
@pytest.mark.thorough_on_jax
def test_rows_with_missing_values_are_scored_by_their_observed_entries(backend, share):
    fit, rows = estimate(backend.array(at_random(x)), backend.array(y)), at_random(y[:6], share)
    plain = estimate(at_random(x), y)
    dense, mean, seen = plain.covariance.dense(), plain.covariance.mean, ~np.isnan(rows)
    pulls = [np.linalg.solve(dense[o][:, o], (row - mean)[o]) for row, o in zip(rows, seen, strict=True)]
    completed = np.array([dense[:, o] @ pull for o, pull in zip(seen, pulls, strict=True)])
    densities = [
        stats.multivariate_normal(mean[o], dense[o][:, o]).logpdf(row[o]) for row, o in zip(rows, seen, strict=True)
    ]
    backend.check(fit.covariance.log_prob(backend.array(rows)), densities, slack=10)
    backend.check(
        fit.covariance.mahalanobis(backend.array(rows)), plain.covariance.mahalanobis(completed + mean), slack=10
    )
    backend.check(fit.transform(backend.array(rows)), completed @ plain.distinct_basis, slack=100)


@pytest.mark.thorough_on_jax
def test_missing_values_are_scored_under_a_covariance_with_no_spikes(backend):
    fit, rows = estimate(backend.array(x), ranks=(0,)), at_random(y[:6])
    plain = pss.fit(x, ranks=(0,)).covariance
    densities = stats.norm(plain.mean, plain.noise**0.5).logpdf(rows)
    backend.check(fit.covariance.log_prob(backend.array(rows)), np.nansum(densities, axis=-1), slack=10)


def test_p_values_of_rows_with_missing_values_stay_about_uniform(tmp_path):
    rows = at_random(pair(1, n_x=1100)[0])
    pss.save(estimate(rows[:100], y, method="adaptive"), tmp_path / "fit.npz")
    assert pss.load(tmp_path / "fit.npz").p_value(rows[100:]).mean() == pytest.approx(0.5, abs=0.12)


def test_with_weights_sparse_rows_and_a_prepared_background():
    incomplete, expected = at_random(x), estimate(at_random(x), y).covariance.dense()
    close(estimate(sparse.csr_array(incomplete), sparse.csr_array(y)).covariance.dense(), expected)
    close(estimate(np.vstack([incomplete, 9 * x]), y, weights=np.arange(80) < 40).covariance.dense(), expected, 1e-6)
    close(estimate(incomplete, pss.prepare(y)).covariance.dense(), expected)
    close(estimate(x, pss.prepare(at_random(y), missing="estimate")).covariance.dense(), expected, 0.2)


@pytest.mark.thorough
def test_under_jit():
    density = jax.jit(lambda a, b: estimate(a, b, max_rank=6).covariance.log_prob(a))(at_random(x), y)
    close(density, estimate(at_random(x), y).covariance.log_prob(at_random(x)), 1e-6)


def test_infinity_is_no_missing_value():
    rows = at_random(x)
    rows[3, 7] = np.inf
    for call in (lambda: estimate(rows, y), lambda: estimate(x, y).transform(rows)):
        with pytest.raises(ValueError, match="holds infinity at row 3, column 7"):
            call()
