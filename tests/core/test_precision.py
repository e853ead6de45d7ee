"""Float32 data get the answer of the same numbers in float64, in their own type and on their own device."""

import dataclasses
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import pss
from pss._backend.arrays import to_numpy
from tests.backends import Backend, Extra, close, is_older, jax, jax_default_mode, torch
from tests.data import decaying_pair, pair, peak_bytes, smooth_spectra, sparse_counts

pytestmark = pytest.mark.filterwarnings("ignore::pss.FitWarning")
WITHOUT_FLOAT64 = Backend("strict-float32", "strict", "no_float64", "float32")


def steep(seed, n_x=40, n_y=120):
    """A target, a background and new rows in float32, with variances over six orders of magnitude."""
    rng = np.random.default_rng(seed)
    return np.split(np.float32(smooth_spectra(rng, n_x + n_y + 30) + 3), [n_x, n_x + n_y])


def loss(covariance, rows):
    return -float(np.mean(to_numpy(covariance.log_prob(rows)))) / rows.shape[-1]


@pytest.mark.parametrize("name", ["paper", "adaptive"])
@given(st.integers(0, 1000), st.integers(8, 60), st.sampled_from([30, 120]))
def test_tensors_get_the_loss_of_float64(name, seed, n_x, n_y):
    x, y, new = steep(seed, n_x, n_y)
    single = pss.fit(torch.from_numpy(x), torch.from_numpy(y), method=name).covariance
    double = pss.fit(np.float64(x), np.float64(y), method=name).covariance
    assert single.mean.dtype == single.logdet().dtype == torch.float32
    assert loss(single, torch.from_numpy(new)) == pytest.approx(loss(double, np.float64(new)), abs=0.005)


@pytest.fixture
def working_types(monkeypatch):
    """Return the types in which targets reach a method."""
    types = []
    for name, method in pss._methods.registry.METHODS.items():

        def estimate(target, *rest, method=method):
            types.append(target.like.dtype)
            return method.estimate(target, *rest)

        monkeypatch.setitem(pss._methods.registry.METHODS, name, dataclasses.replace(method, estimate=estimate))
    return types


@pytest.mark.parametrize(
    ("name", "strength", "expected"),
    [("adaptive", 1, ["float64"]), ("paper", 1, ["float32"])]
    + [("paper", strength, ["float32", "float64"]) for strength in (1e4, 1e7)],  # coarse, and without noise
)
def test_the_rule_of_precision(working_types, name, strength, expected):
    x, y = map(np.float32, pair(1, strength=strength))
    fit = pss.fit(x, y, method=name)
    assert working_types == expected
    assert fit.target_noise.dtype == np.float32
    assert fit.target_noise == pytest.approx(pss.fit(np.float64(x), np.float64(y), method=name).target_noise, rel=1e-4)


@pytest.mark.parametrize("strength", [1e4, 1e7])  # coarse, and without noise
def test_a_background_alone_can_need_float64(working_types, strength):
    x, y = np.float32(pair(1)[0]), np.float32(pair(1, strength=strength)[1])
    fit = pss.fit(x, y)
    assert working_types == ["float32", "float64"]
    assert fit.background_noise == pytest.approx(pss.fit(np.float64(x), np.float64(y)).background_noise, rel=1e-4)


def test_a_background_that_needed_float64_takes_its_targets_there_at_once(working_types):
    pss.fit(np.float32(pair(1)[0]), pss.prepare(np.float32(pair(1, strength=1e7)[1])))
    assert working_types == ["float64"]


def test_a_seeded_float32_simulation_is_never_done_again(working_types):
    design = pss.simulate.Design(40, 30, 50, (1e6,), (1e6,), (0,), (0,))
    pss.simulate.run(design, 1, dtype="float32")
    assert working_types == ["float32"]


@pytest.mark.parametrize("loaded", [False, True])
def test_every_use_of_a_float32_covariance_agrees(tmp_path, loaded):
    x, y, new = steep(0)
    covariance = pss.fit(x, y, method="adaptive").covariance
    if loaded:
        pss.save(pss.fit(np.float64(x), np.float64(y), method="adaptive"), tmp_path / "fit.npz")
        covariance = pss.load(tmp_path / "fit.npz", dtype="float32").covariance
    centred, distances = new - covariance.mean, covariance.mahalanobis(new)
    np.testing.assert_allclose(np.sum(covariance.whiten(new) ** 2, axis=1), distances, rtol=0.01)
    np.testing.assert_allclose(np.sum(covariance.solve(centred.T).T * centred, axis=1), distances, rtol=0.01)
    np.testing.assert_allclose(Extra("pss.torch").Mahalanobis(covariance)(torch.from_numpy(new)), distances, rtol=0.01)
    assert covariance.mahalanobis(covariance.sample(4000, seed=0)).mean() == pytest.approx(80, rel=0.01)


def test_a_stream_gives_the_answer_of_its_rows(method):
    x, y, new = steep(1, n_x=200, n_y=400)
    streams = [pss.Moments.from_batches(np.array_split(rows, 7)) for rows in (x, y)]
    expected = loss(pss.fit(np.float64(x), np.float64(y), method=method).covariance, np.float64(new))
    assert loss(pss.fit(*streams, method=method).covariance, new) == pytest.approx(expected, abs=0.005)


@pytest.mark.xfail(is_older("jax", 0, 8), reason="JAX cannot switch float64 on inside a trace", strict=True)
@pytest.mark.thorough
def test_jax_in_its_default_mode_under_jit():
    x, y, new = steep(2)
    expected = loss(pss.fit(np.float64(x), np.float64(y), method="adaptive").covariance, np.float64(new))
    with jax_default_mode():
        fit = jax.jit(lambda x, y: pss.fit(x, y, method="adaptive", max_rank=40))(*map(jax.numpy.asarray, (x, y)))
        assert (fit.covariance.mean.dtype, fit.shared_rank.dtype) == (np.float32, np.int32)
        assert loss(fit.covariance, jax.numpy.asarray(new)) == pytest.approx(expected, abs=0.005)
        assert jax.numpy.zeros(1).dtype == np.float32


@pytest.mark.thorough
def test_jax_in_its_default_mode_with_a_stream_and_missing_values():
    x, y = map(np.float32, pair(1, p=12, n_x=20, n_y=30))
    rows = np.where(np.eye(3, 12), np.nan, x[:3])
    with jax_default_mode():
        stream = pss.Moments.from_batches(map(jax.numpy.asarray, np.split(y, 2)))
        close(pss.fit(stream).covariance.dense(), pss.fit(y).covariance.dense(), 1e-4)
        covariance = pss.fit(x, missing="estimate").covariance
        moved = pss._backend.tracing.map_arrays(jax.numpy.asarray, covariance)
        close(jax.jit(moved.log_prob)(jax.numpy.asarray(rows)), covariance.log_prob(rows), 1e-4)


def test_a_prepared_background_and_a_result_serve_under_jit_in_the_default_mode():
    x, y = map(np.float32, pair(1, p=12, n_x=20, n_y=30))
    expected = pss.fit(x, y, method="adaptive").covariance
    with jax_default_mode():
        prepared = pss.prepare(jax.numpy.asarray(y), method="adaptive")

        def whitened(rows):
            return pss.estimate_covariance(rows, prepared, method="adaptive", max_rank=6).whiten(rows)

        close(jax.jit(whitened)(jax.numpy.asarray(x)), expected.whiten(x), 1e-3)


def test_jax_compiles_nothing_for_another_alpha_or_seed(caplog):
    x, y = map(jax.numpy.asarray, pair(1, p=31, n_x=21, n_y=33))
    with jax.log_compiles():
        pss.fit(x, y, alpha=0.3, seed=1)
        assert "Compiling" in caplog.text
        caplog.clear()
        assert float(pss.fit(x, y, alpha=0.4, seed=2).alpha) == 0.4
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("seed", range(6))
def test_a_five_row_target_on_a_background_with_centred_classes(seed):
    x, y, _ = decaying_pair(seed, p=48, n_x=25, n_y=40)
    y = (y.reshape(10, 4, 48) - y.reshape(10, 4, 48).mean(axis=1, keepdims=True)).reshape(40, 48)
    x, y = np.float32(x), np.float32(y)
    expected = pss.fit(np.float64(x[:5]), np.float64(y), method="adaptive").covariance.mahalanobis(np.float64(x[5:]))
    found = pss.fit(torch.from_numpy(x[:5]), torch.from_numpy(y), method="adaptive").covariance
    np.testing.assert_allclose(found.mahalanobis(torch.from_numpy(x[5:])), expected, rtol=0.01)


def test_a_device_without_float64_says_when_it_may_be_off():
    x, y, _ = steep(0)
    with warnings.catch_warnings(action="ignore"):
        doubtful = pss.fit(*map(WITHOUT_FLOAT64.array, (x, y)), method="adaptive")
    assert any("coarse_floats" in code for code in doubtful.cautions)
    x, y = map(np.float32, pair(1))
    sound = pss.fit(*map(WITHOUT_FLOAT64.array, (x, y)), method="adaptive")
    assert not any("coarse_floats" in code for code in sound.cautions)
    close(sound.covariance.dense(), pss.fit(x, y, method="adaptive").covariance.dense(), 1e-3)


def test_only_small_square_matrices_leave_a_device_without_an_eigensolver(monkeypatch):
    sent, linalg = [], pss._backend.linalg
    through_host = linalg._through_host
    monkeypatch.setattr(linalg, "on_mps", lambda x: True)
    monkeypatch.setattr(linalg, "_through_host", lambda routine, a: sent.append(a.shape) or through_host(routine, a))
    monkeypatch.setattr("pss._eigen.tridiagonal.is_available", lambda: False)
    x, y = pair(1, p=300)
    close(pss.fit(torch.from_numpy(x), torch.from_numpy(y)).covariance.dense(), pss.fit(x, y).covariance.dense())
    assert sent
    assert all(shape[-1] == shape[-2] <= len(y) for shape in sent)


@pytest.mark.parametrize("routine", ["eigh", "eigvalsh"])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_torch_on_cuda_gets_eigenvalues_to_the_rounding_of_float32(monkeypatch, routine, batch):
    """The smallest eigenvalues of a solver that worked in float32 would be wrong from their fifth digit on."""
    linalg = pss._backend.linalg
    monkeypatch.setattr(linalg, "_on_cuda_in_torch", lambda x: True)
    rows = np.random.default_rng(0).standard_normal((*batch, 40, 40))
    matrices = np.float32(rows @ rows.mT)
    result = linalg.linalg(routine, torch.from_numpy(matrices))
    parts = result if routine == "eigh" else [result]
    assert all(part.dtype == torch.float32 for part in parts)
    np.testing.assert_allclose(to_numpy(parts[0]), np.linalg.eigvalsh(np.float64(matrices)), rtol=2e-7)


def test_sparse_float32_data_are_never_widened_whole():
    x, y = (sparse.csr_array(sparse_counts(1500, 3000, seed), dtype=np.float32) for seed in (0, 1))
    doubles = x.astype(np.float64), y.astype(np.float64)
    single, double = (peak_bytes(lambda s=sets: pss.fit(*s, method="adaptive")) for sets in ((x, y), doubles))
    assert single < 1.25 * double


def test_a_factor_is_decomposed_only_when_its_basis_is_read(monkeypatch):
    module, (x, y, _) = pss._result.factor_covariance, decaying_pair()
    calls, decompose = [], module.principal_axes
    monkeypatch.setattr(module, "principal_axes", lambda rows: calls.append(rows) or decompose(rows))
    covariance = pss.fit(x, y, method="adaptive").covariance
    assert np.isfinite(covariance.log_prob(x)).all()
    assert not calls
    assert covariance.basis.shape[-1] == covariance.excess.shape[-1]
    assert len(calls) == 1


def test_a_decaying_covariance_is_a_dataclass_like_any_other():
    x, y, _ = decaying_pair()
    covariance = pss.fit(x, y, method="adaptive").covariance
    distances = covariance.mahalanobis(x)
    close(dataclasses.replace(covariance, mean=covariance.mean + 1).mahalanobis(x + 1), distances)
    parts = dataclasses.asdict(covariance)
    close(
        pss.Covariance(**{name: parts[name] for name in ("noise", "basis", "excess", "mean")}).mahalanobis(x), distances
    )
