"""Any two covariances as the truth, and several estimators on the same draws."""

import numpy as np
import pytest

import pss
from pss.simulate import Population, draw, paper_design, run, sweep
from tests.backends import Extra, close
from tests.data import orthonormal, peak_bytes
from tests.simulate.test_workers_and_checkpoints import DESIGN, assert_same_table

SCALES = np.geomspace(0.5, 3, 24)
TRUTH = 0.6 ** np.abs(np.subtract.outer(np.arange(24), np.arange(24))) * np.outer(SCALES, SCALES)
POPULATION = Population(TRUTH, 2 * TRUTH, 30, 50)


def ridge(target, background):
    return target.mT @ target / target.shape[-2] + np.eye(target.shape[-1])


def dense_losses(estimate, truth):
    ratio = np.linalg.solve(estimate, truth)
    return np.linalg.norm(estimate - truth), (np.trace(ratio) - len(truth) - np.linalg.slogdet(ratio)[1]) / 2


@pytest.mark.parametrize("student_t", [None, 9])
def test_rows_have_the_given_covariances(named_backend, student_t):
    where = {"backend": named_backend.library, "device": named_backend.device, "dtype": named_backend.dtype}
    x, y, truth = draw(Population(TRUTH, 2 * TRUTH[::-1, ::-1], 20_000, 20_000, student_t), **where)
    close(x.mT @ x / 20_000, TRUTH, 0.06)
    close(y.mT @ y / 20_000, 2 * TRUTH[::-1, ::-1], 0.06)
    close(truth.covariance.dense(), TRUTH, named_backend.tolerance)


@pytest.mark.parametrize("design", [POPULATION, DESIGN], ids=["population", "design"])
def test_every_estimator_is_scored_by_the_same_formulas_on_the_same_rows(design):
    estimators = {"paper": {}, "adaptive": {"method": "adaptive"}, "ridge": ridge, "alone": lambda x, y: pss.fit(x)}
    table = run(design, 1, seed=3, estimators=estimators)
    x, y, truth = draw(design, seed=3)
    estimates = [pss.fit(x, y, method=method, center=False).covariance.dense() for method in ("paper", "adaptive")]
    estimates += [ridge(x, y), pss.fit(x).covariance.dense()]
    assert table["estimator"].tolist() == list(estimators)
    expected = np.array([dense_losses(estimate, truth.covariance.dense()) for estimate in estimates])
    np.testing.assert_allclose(np.c_[table["covariance_error"], table["likelihood_loss"]], expected, rtol=1e-7)
    assert np.isnan(table["target_rank"]).tolist() == [False, False, True, True]


def test_rows_are_drawn_once_and_a_user_estimator_cannot_corrupt_them(monkeypatch):
    def in_place(target, background):
        target *= 0
        return ridge(target, background)

    drawn, draw_sample = [], pss.simulate._chunk.draw_sample
    expected = run(paper_design("top", 60, student_t=3), 6)["covariance_error"]
    monkeypatch.setattr("pss.simulate._chunk.draw_sample", lambda d, s: drawn.append(s.count) or draw_sample(d, s))
    table = run(paper_design("top", 60, student_t=3), 6, estimators={"first": in_place, "paper": {}}, chunk_size=2)
    assert drawn == [2, 2, 2]
    close(table["covariance_error"][1::2], expected)


def test_a_singular_estimate_loses_an_infinite_likelihood():
    table = run(Population(TRUTH, TRUTH, 10), 2, estimators={"sample": lambda x, y: x.mT @ x / 10})
    assert np.isposinf(table["likelihood_loss"]).all()
    assert np.isfinite(table["covariance_error"]).all()


def test_a_factored_population_makes_no_square_array():
    p = 6000
    truth = pss.Covariance(
        np.linspace(1, 2, p), orthonormal(np.random.default_rng(0), p, 2), np.r_[900.0, 500], np.zeros(p)
    )
    assert peak_bytes(lambda: run(Population(truth, truth, 15, 20), 2)) < 8 * p**2 / 10


def test_named_truths_are_aligned_by_name():
    frame = Extra("pandas").DataFrame(TRUTH).add_prefix("f")
    frame.index = frame.columns
    order = np.random.default_rng(0).permutation(24)
    close(Population(frame, frame.iloc[::-1, order]).background.dense(), TRUTH)


def test_a_sweep_has_a_column_for_each_scalar_field():
    table = sweep({"tilted": paper_design("model_1", 40, student_t=5), "own": POPULATION}, 1)
    assert table["design"].tolist() == ["tilted", "own"]
    assert table["student_t"].tolist() == [5, np.inf]
    assert table["n_target"].tolist() == [10, 30]
    np.testing.assert_array_equal(table["tilt"], [np.pi / 36, np.nan])


def test_an_error_in_a_users_function_names_the_design_and_the_replications():
    with pytest.raises(ZeroDivisionError) as caught:
        sweep({"mine": POPULATION}, 3, first=4, chunk_size=3, estimators={"broken": lambda x, y: 1 / 0})
    assert "estimator 'broken', on replications 4 to 6 of the design 'mine'" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Population(np.triu(TRUTH), TRUTH), "target is not symmetric"),
        (lambda: Population(TRUTH, np.ones((24, 24))), "background is not positive definite"),
        (lambda: Population(TRUTH[:5], TRUTH), "estimate_covariance"),
        (lambda: Population(TRUTH, TRUTH[:5, :5]), "5 features"),
        (lambda: run(POPULATION, 1, engine="spectral"), "spectral"),
        (lambda: run(POPULATION, 1, estimators={"one": lambda x, y: ridge(x, y)[0]}), "for each replication"),
        (lambda: run(POPULATION, 1, estimators={"root": lambda x, y: np.triu(ridge(x, y))}), "not symmetric"),
        (lambda: run(POPULATION, 1, estimators={"slip": {"metod": "paper"}}), "metod"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


# Checkpoints


def test_populations_estimators_and_any_column_name_resume(tmp_path):
    def settings(seen):
        def measure(made, data):
            seen.append(len(data.target))
            return {"file": data.target[:, 0, 0], "a/b: é": data.target[:, 0, 1]}

        return {"estimators": {"paper": {}, "ridge": ridge}, "measure": measure}

    run(POPULATION, 60, checkpoint=tmp_path, **settings([]))
    resumed = run(POPULATION, 62, checkpoint=tmp_path, **settings(seen := []))
    assert sum(seen) <= 2 * (16 + 2)
    assert_same_table(resumed, run(POPULATION, 62, **settings([])))
    with pytest.raises(ValueError, match="covariance differs"):
        run(Population(TRUTH * 1.001, 2 * TRUTH, 30, 50), 2, checkpoint=tmp_path, **settings([]))


@pytest.mark.parametrize("size", [1, 1e-12])
def test_a_function_whose_results_have_changed_is_never_mixed_in(tmp_path, size):
    factor = 1.0

    def measure(fit, data):
        return {"scaled": size * factor * fit.target_noise}

    run(DESIGN, 20, checkpoint=tmp_path, measure=measure)
    factor = 1.001
    with pytest.warns(UserWarning, match=r"other values in the columns \['scaled'\]"):
        table = run(DESIGN, 24, checkpoint=tmp_path, measure=measure)
    close(table["scaled"], size * 1.001 * table["target_noise"])


def test_what_a_killed_run_left_half_written_is_removed(tmp_path):
    run(DESIGN, 1, checkpoint=tmp_path)
    (tmp_path / ".chunk.npz.1234.partial").write_bytes(b"PK")
    run(DESIGN, 1, checkpoint=tmp_path)
    assert not list(tmp_path.glob(".*"))


def test_a_changed_user_estimator_is_noticed(tmp_path):
    run(POPULATION, 4, checkpoint=tmp_path, estimators={"ridge": ridge})
    changed = {"ridge": lambda x, y: 1.01 * ridge(x, y)}
    with pytest.warns(UserWarning, match="likelihood_loss"):
        assert_same_table(
            run(POPULATION, 4, checkpoint=tmp_path, estimators=changed), run(POPULATION, 4, estimators=changed)
        )


def test_a_change_in_a_rare_event_is_noticed(tmp_path):
    noise = run(DESIGN, 59)["target_noise"]
    assert np.argmax(noise) not in np.linspace(0, 58, 8).round()
    run(
        DESIGN,
        59,
        checkpoint=tmp_path,
        measure=lambda fit, data: {"rare": fit.target_noise > np.sort(noise)[-2:].mean()},
    )
    with pytest.warns(UserWarning, match="rare"):
        run(DESIGN, 59, checkpoint=tmp_path, measure=lambda fit, data: {"rare": fit.target_noise > 100})


def test_a_random_column_does_not_undo_a_checkpoint(tmp_path):
    rng = np.random.default_rng(0)
    settings = {"checkpoint": tmp_path, "measure": lambda fit, data: {"seconds": rng.random(len(data.target))}}
    assert_same_table(run(DESIGN, 5, **settings), run(DESIGN, 5, **settings))


def test_an_estimator_gets_the_options_of_the_run_unless_it_has_its_own():
    estimators = {"inherits": {}, "centred": {"center": True}, "overrides": {"method": "paper"}}
    table = run(DESIGN, 2, estimators=estimators, method="adaptive")
    for name, options in estimators.items():
        expected = run(DESIGN, 2, **{"method": "adaptive"} | options)
        close(table["covariance_error"][table["estimator"] == name], expected["covariance_error"])
    assert len(np.unique(table["covariance_error"])) == 6


def test_a_truth_may_have_less_variance_than_its_noise_level():
    truth = pss.Covariance(np.ones(1), np.eye(6)[:, :2], np.array([3.0, -0.5]), np.zeros(6))
    sample = draw(Population(truth, truth, 20_000, 5))
    close(sample.truth.covariance.diagonal(), [4, 0.5, 1, 1, 1, 1])
    np.testing.assert_allclose(sample.target.var(axis=0), [4, 0.5, 1, 1, 1, 1], rtol=0.05)
