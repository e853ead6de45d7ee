"""Designs, draws and the direct engine."""

import dataclasses

import numpy as np
import pytest

import pss
from pss._backend.arrays import to_numpy
from pss.simulate import Design, draw, paper_design, run, sweep
from tests.backends import Extra, close
from tests.data import peak_bytes
from tests.methods.paper import oracle

SMALL = Design(40, 30, 50, (30, 18, 9), (25, 14, 10, 7), (0, 2), (1, 2), (0.3,))


def settings(backend):
    return {"backend": backend.library, "device": backend.device, "dtype": backend.dtype}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p": 4}, "p=4 is too small: the spikes span 5"),
        ({"n_target": 0}, "n_target must be"),
        ({"target_spikes": (9, 18, 30)}, "must be decreasing"),
        ({"target_spikes": (30, 18, 1)}, "must exceed the noise level"),
        ({"target_spikes": (np.inf, 18, 2)}, "finite"),
        ({"target_shared": (0, 3)}, "Count them from 0"),
        ({"target_shared": (0, 0)}, "different positions"),
        ({"target_shared": (0,)}, "Name equally many"),
        ({"distinct_cosines": (0.1, 0.2)}, "only 1 pairs"),
        ({"distinct_cosines": (1,)}, "is shared"),
        ({"tilt": 5}, "in radians"),
        ({"tilt": 0.1, "target_shared": (), "background_shared": ()}, "nothing is shared"),
        ({"student_t": 2}, "no finite covariance"),
    ],
    ids=str,
)
def test_impossible_designs(change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(SMALL, **change)


@pytest.mark.parametrize("change", [{}, {"rotation": False}, {"tilt": 0.2}, {"p": 5}], ids=str)
def test_the_truth_has_the_designs_geometry(change):
    design = dataclasses.replace(SMALL, **change)
    truth = draw(design).truth
    q, u = truth.covariance.basis, truth.background_covariance.basis
    close(np.linalg.eigvalsh(truth.covariance.dense())[::-1][:4], [30.0, 18, 9, 1])
    close(np.linalg.eigvalsh(truth.background_covariance.dense())[::-1][:5], [25.0, 14, 10, 7, 1])
    close(np.linalg.svdvals(q[:, [0, 2]].T @ u[:, [1, 2]]), np.full(2, np.cos(design.tilt)))
    close(q[:, [1]].T @ u[:, [0, 3]], [[0.3, 0]])
    close(truth.shared_basis, q[:, [0, 2]])
    assert np.allclose(q[:, 0], u[:, 1]) == (not design.rotation)


@pytest.mark.parametrize("student_t", [None, 8])
def test_rows_have_the_covariance_and_the_tails(named_backend, student_t):
    sample = draw(dataclasses.replace(SMALL, n_target=40_000, student_t=student_t), **settings(named_backend))
    assert str(sample.target.dtype).endswith(named_backend.dtype)
    white = to_numpy(sample.truth.covariance.whiten(sample.target))
    close(white.T @ white / len(white), np.eye(40), 0.04)
    assert np.mean(white**4) == pytest.approx(4.5 if student_t else 3, rel=0.08)


def test_columns_against_dense_algebra():
    table, sample = run(SMALL, 3, seed=4), draw(SMALL, 3, seed=4)
    for i in range(3):
        fit, truth = (
            oracle.fit(sample.target[i], sample.background[i], center=False),
            sample.truth.covariance.dense()[i],
        )
        own, shared = fit.target, sample.truth.shared_basis[i]
        ratios = np.linalg.eigvals(np.linalg.solve(fit.covariance, truth)).real

        def alone(excess, own=own, truth=truth):
            return np.linalg.norm(own.noise * (np.eye(40) + own.vectors * excess @ own.vectors.T) - truth)

        expected = {
            "shared_rank": fit.shared_rank,
            "alpha": fit.alpha,
            "cosine_1": fit.cosines[1],
            "covariance_error": np.linalg.norm(fit.covariance - truth),
            "background_error": np.linalg.norm(
                fit.background_covariance - sample.truth.background_covariance.dense()[i]
            ),
            "spiked_error": alone(own.sample - 1),
            "shrinkage_error": alone((own.spikes - 1) * own.phi**2),
            "likelihood_loss": np.sum(ratios - 1 - np.log(ratios)) / 2,
            "subspace_error": np.linalg.norm(fit.shared - shared @ shared.T),
            "target_shared_found": len(set(fit.index_sets[0]) & {0, 2}),
        }
        assert {name: table[name][i] for name in expected} == pytest.approx(expected)


def test_losses_with_a_noise_level_for_each_feature():
    sample = draw(SMALL)
    scales = np.linspace(0.5, 2, 40)
    estimate = pss.fit(sample.target * scales, sample.background * scales, method="adaptive").covariance
    truth = sample.truth.covariance
    ratios = np.linalg.eigvals(estimate.solve(truth.dense())).real
    close(pss.simulate._losses.frobenius_error(estimate, truth, 40), np.linalg.norm(estimate.dense() - truth.dense()))
    close(pss.simulate._losses.likelihood_loss(estimate, truth, 40), np.sum(ratios - 1 - np.log(ratios)) / 2)


@pytest.mark.parametrize("engine", ["direct", "spectral"])
def test_a_replication_depends_on_the_seed_and_its_number_alone(named_backend, engine):
    options = settings(named_backend) | {"engine": engine}
    table, longer = (
        run(SMALL, 6, chunk_size=3, **options),
        run(SMALL, 9, chunk_size=3 if named_backend.library == "jax" else 4, **options),
    )
    for name, column in table.items():
        assert isinstance(column, np.ndarray)
        np.testing.assert_allclose(
            longer[name][:6], column, atol=10 * named_backend.tolerance, rtol=named_backend.tolerance
        )
    assert len({*table["cosine_0"], *run(SMALL, 3, seed=1, chunk_size=3, **options)["cosine_0"]}) == 9


def test_heavy_tails_get_all_the_spikes_that_they_cause():
    design = paper_design("all_shared", 200, n_target=100, student_t=3)
    table, sample = run(design, 6), draw(design, 6)
    assert table["background_rank"].max() > 20
    assert table["background_rank"].tolist() == pss.fit(*sample[:2], center=False).background_rank.tolist()
    with pytest.warns(UserWarning, match="max_rank"):
        assert run(design, 2, max_rank=6)["status"].all()


@pytest.mark.parametrize(
    ("name", "expected"), [("top", 4.59), ("mixed", 3.37), ("nothing_shared", 0), ("all_shared", 3.92)]
)
def test_mean_shared_ranks(name, expected):
    assert run(paper_design(name, 200), 200)["shared_rank"].mean() == pytest.approx(expected, abs=0.2)


def test_memory_follows_the_budget_and_not_the_replications():
    few, many = (peak_bytes(lambda reps=reps: run(SMALL, reps, memory=2**23)) for reps in (100, 1000))
    assert many < 1.5 * few < 1.5 * 2**23


def test_sweep(capsys):
    designs = {"small": SMALL, "bare": Design(30, 20, 20, (9,), ())}
    table = Extra("pandas").DataFrame(sweep(designs, 3, progress=True))
    assert "6/6" in capsys.readouterr().err
    assert table[["design", "p", "replication"]].iloc[-1].tolist() == ["bare", 30, 2]
    close(table["covariance_error"].to_numpy()[:3], run(SMALL, 3)["covariance_error"])
    assert not table.isna().any().any()


def test_absurd_sizes_are_refused_with_their_size():
    for call in (lambda: run(SMALL, 10**12), lambda: run(paper_design(p=10**7), 1), lambda: draw(SMALL, 10**12)):
        with pytest.raises(MemoryError, match=r"takes [\d,.]+ TB"):
            call()


@pytest.mark.parametrize(
    ("p", "engine", "expected"),
    [
        (200, "direct", 22.16571604282881),
        (1000, "spectral", 19.175590065524297),
        (10**6, "spectral", 18.821442889414048),
    ],
)
def test_seeded_simulations_keep_their_released_numbers(p, engine, expected):
    assert run(paper_design("top", p), 1, engine=engine)["covariance_error"][0] == pytest.approx(expected, rel=1e-9)


def test_bad_settings():
    for options, message in [
        ({"reps": 0}, "reps must be"),
        ({"engine": "fast"}, "engine='fast' is unknown"),
        ({"backend": "mlx"}, "backend='mlx' is unknown"),
        ({"device": "cuda"}, "device='cuda' is not available"),
        ({"marjin": 0.1}, "marjin is not an option"),
        ({"ranks": (30, None)}, "ranks for target"),
        ({"executor": 2}, "executor is a int"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            run(SMALL, **options)
