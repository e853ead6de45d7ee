"""Each member of a batch equals its own single fit."""

import numpy as np
import pytest

import pss
from pss._backend.arrays import to_numpy
from pss._steps import spectrum
from tests.backends import close
from tests.data import decaying_pair, pair

MEMBERS = [pair(1), pair(2, shared=0, distinct=(1, 3)), decaying_pair()[:2], pair(3, shared=0, distinct=(0, 0))]
X, Y = (np.stack(side) for side in zip(*MEMBERS, strict=True))


def assert_member(fit, index, single, tolerance=1e-8):
    for name in ("target_rank", "background_rank", "shared_rank", "alpha", "cutoff", "target_noise", "iterations"):
        close(to_numpy(getattr(fit, name))[index], getattr(single, name), tolerance)
    for name in ("cosines", "target_spikes", "shared_basis", "distinct_basis", "background_distinct_basis"):
        padded, expected = to_numpy(getattr(fit, name))[index], getattr(single, name)
        close(padded[..., : expected.shape[-1]], expected, 100 * tolerance)
        assert not padded[..., expected.shape[-1] :].any()
    for name in ("covariance", "background_covariance"):
        close(to_numpy(getattr(fit, name).dense())[index], getattr(single, name).dense(), tolerance)


@pytest.mark.parametrize("method", ["paper", pytest.param("adaptive", marks=pytest.mark.thorough_on_jax)])
def test_members_with_different_ranks_and_bad_members(backend, method):
    x, y = np.concatenate([X, X[:2]]), np.concatenate([Y, Y[:2]])
    x[4, 3, 7], y[5] = np.nan, 1.0
    with pytest.warns(UserWarning, match="of 6 members") as caught:
        fit = pss.fit(backend.array(x), backend.array(y), method=method)
    assert len(caught) == 2
    backend.check(fit.status, [0, 0, 0, 0, pss.Status.TARGET_NOT_FINITE, pss.Status.BACKGROUND_NO_NOISE])
    assert np.isnan(to_numpy(fit.covariance.logdet())).tolist() == [False] * 4 + [True] * 2
    for i, member in enumerate(MEMBERS):
        assert_member(fit, i, pss.fit(*member, method=method), 5 * backend.tolerance)
    assert "batch of (6,)" in fit.summary()


def test_batch_axes_broadcast(method):
    fit = pss.fit(X[:2, None], Y[:3], method=method)
    for i, j in np.ndindex(2, 3):
        assert_member(fit, (i, j), pss.fit(X[i], Y[j], method=method))


@pytest.mark.parametrize("batched", ["target", "background"])
def test_one_set_serves_a_batch(method, batched):
    x, y = (X, Y[0]) if batched == "target" else (X[0], Y)
    fit = pss.fit(x, y, method=method)
    for i in range(len(X)):
        assert_member(fit, i, pss.fit(*((X[i], y) if batched == "target" else (x, Y[i])), method=method))


def test_a_shared_background_is_decomposed_once(monkeypatch):
    shapes, solve = [], spectrum.eigenpairs
    monkeypatch.setattr(
        spectrum, "eigenpairs", lambda matrix, request: shapes.append(matrix.shape) or solve(matrix, request)
    )
    pss.fit(X, Y[0])
    assert sorted(shapes) == [(4, 40, 40), (60, 60)]


@pytest.mark.thorough_on_jax
def test_a_member_is_its_own_fit_without_padding(backend, method):
    fit, single = pss.fit(backend.array(X), backend.array(Y), method=method), pss.fit(X[1], Y[1], method=method)
    for member in (fit[1], fit[-3], fit[1:3][0], list(fit)[1], fit[[3, 1]][1], fit[np.arange(4) == 1][0]):
        backend.check(member.distinct_basis, single.distinct_basis, slack=100)
        backend.check(member.covariance.logdet(), single.covariance.logdet())
    assert (len(fit), bool(fit), bool(single)) == (4, True, True)
    with pytest.raises(IndexError, match=r"batch has the shape \(4,\)"):
        fit[4]
    with pytest.raises(TypeError, match="single fit"):
        single[0]


def test_ranks_and_noise_for_each_member():
    ranks, noise = np.array([4, 1]), np.array([4.0, 3.5])
    fit = pss.fit(X[:2], Y[:2], ranks=(ranks, None), noise=(noise, None), margin="bootstrap")
    for i in range(2):
        assert_member(fit, i, pss.fit(X[i], Y[i], ranks=(ranks[i], None), noise=(noise[i], None), margin="bootstrap"))


def test_reaching_max_rank_is_reported():
    with pytest.warns(UserWarning, match="more spikes than max_rank"):
        fit = pss.fit(X[:2], Y[:2], max_rank=3)
    assert fit.status.tolist() == [pss.Status.TARGET_MAX_RANK | pss.Status.BACKGROUND_MAX_RANK, 0]


def test_shared_rank_is_lowered_for_members_that_lack_it():
    with pytest.warns(UserWarning, match="shared_rank was lowered"):
        fit = pss.fit(X[:2], Y[:2], shared_rank=2)
    assert fit.shared_rank.tolist() == [2, 1]
    assert fit.status.tolist() == [0, pss.Status.SHARED_RANK_LOWERED]


@pytest.mark.parametrize("onto", ["shared", "distinct", "contrast"])
@pytest.mark.filterwarnings("ignore:The .* subspace is empty")
def test_transform_of_a_batch(onto):
    scores = pss.fit(X, Y).transform(X, onto)
    for i, member in enumerate(MEMBERS):
        expected = pss.fit(*member).transform(X[i], onto)
        close(scores[i, :, : expected.shape[1]], expected, 1e-6)
        assert not scores[i, :, expected.shape[1] :].any()


def test_one_target_on_a_batch_of_backgrounds_with_a_fault(method):
    a, b = pair(1)
    with pytest.warns(pss.FitWarning, match="background"):
        fit = pss.fit(a, np.stack([b, b * np.nan]), method=method)
    assert (fit.status != 0).tolist() == [False, True]
    close(fit[0].covariance.dense(), pss.fit(a, b, method=method).covariance.dense())
    with pytest.raises(ValueError, match="target holds NaN"):
        pss.fit(a * np.nan, np.stack([b, b]), method=method)
