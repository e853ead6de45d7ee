"""Pieces, `pss.stack` and `pss.estimate_covariance`. None of them changes a number."""

import dataclasses
import threading

import numpy as np
import pytest

import pss
from pss._core import batch_splitting, solving
from pss._core.problem import read_problem
from pss._input.options import Options
from pss._methods.registry import METHODS
from tests.backends import Extra, close
from tests.data import decaying_pair, pair

X, Y = pair(1)
DECAYING = decaying_pair(1)[0]
# Members that differ in their rank, and in whether the spiked model holds.
TARGETS = np.stack([X, DECAYING, pair(2, distinct=(0, 2))[0], pair(3, distinct=(4, 2))[0], 2 * DECAYING[::-1], X + 1])
NEW = pair(4)[0][:7]


def assert_same_fit(found, expected):
    close(found.covariance.dense(), expected.covariance.dense(), 1e-7)
    close(found.covariance.log_prob(NEW), expected.covariance.log_prob(NEW), 1e-7)
    close(found.background_covariance.dense(), expected.background_covariance.dense(), 1e-7)
    close(found.shared_basis @ found.shared_basis.mT, expected.shared_basis @ expected.shared_basis.mT, 1e-6)
    assert (found.target_rank, found.shared_rank) == (expected.target_rank, expected.shared_rank)
    assert (found.n_target, found.n_background, found.cautions) == (
        expected.n_target,
        expected.n_background,
        expected.cautions,
    )
    if expected.method == "adaptive":
        close(found.p_value(NEW), expected.p_value(NEW))
        close(found.anomaly_score(), expected.anomaly_score(), 1e-7)


@pytest.fixture
def one_member_a_piece(monkeypatch):
    """Return the batch shapes that reach the core."""
    shapes, at_once = [], solving._at_once
    monkeypatch.setattr("pss._core.batch_splitting.batch_bytes", lambda like: 1)
    monkeypatch.setattr(solving, "_at_once", lambda job, *rest: shapes.append(job.batch) or at_once(job, *rest))
    return shapes


def test_pieces_give_each_member_its_own_fit(method, one_member_a_piece):
    batch = pss.fit(TARGETS.reshape(2, 3, 40, 60), Y, method=method)
    assert one_member_a_piece == [(1, 1)] * 6
    for i, target in enumerate(TARGETS):
        assert_same_fit(batch[i // 3, i % 3], pss.fit(target, Y, method=method))


def test_pieces_decompose_a_shared_background_once(method, one_member_a_piece, monkeypatch):
    calls, reduce = [], METHODS[method].reduce
    spy = dataclasses.replace(METHODS[method], reduce=lambda data, *rest: calls.append(data.n) or reduce(data, *rest))
    monkeypatch.setitem(METHODS, method, spy)
    pss.fit(TARGETS, Y, method=method)
    assert (calls, len(one_member_a_piece)) == ([len(Y)], 6)


@pytest.mark.usefixtures("one_member_a_piece")
def test_pieces_cut_weights_ranks_and_backgrounds_too(method):
    weights, backgrounds = np.tri(3, 40, 30), np.stack([Y, 2 * Y[::-1], pair(5)[1]])
    batch = pss.fit(X, backgrounds, method=method, weights=weights, ranks=(np.array([1, 4, 2]), None))
    for i, rank in enumerate([1, 4, 2]):
        alone = pss.fit(X[: 31 + i], backgrounds[i], method=method, ranks=(rank, None))
        close(batch.covariance[i].dense(), alone.covariance.dense(), 1e-7)


@pytest.mark.usefixtures("one_member_a_piece")
def test_a_member_that_fails_is_named_by_its_place_in_the_whole_batch(method):
    targets = TARGETS.copy()
    targets[4, 0, 0] = np.nan
    with pytest.warns(pss.FitWarning, match="1 of 6 members: 4"):
        distances = pss.estimate_covariance(targets, Y, method=method).mahalanobis(NEW)
    assert np.isnan(distances).all(axis=1).tolist() == [False] * 4 + [True, False]


def test_every_core_gets_as_many_pieces(monkeypatch):
    unused = dict.fromkeys(["ranks", "noise", "groups", "weights"])
    problem = read_problem(np.broadcast_to(X, (60, *X.shape)), Y, Options(method="adaptive"), **unused)
    monkeypatch.setattr(batch_splitting, "cores_for", lambda like: 4)
    monkeypatch.setattr(batch_splitting, "batch_bytes", lambda like: 8 * 13 * batch_splitting._member_entries(problem))
    assert sorted(span.stop - span.start for span in batch_splitting.split_of(problem).spans) == [7] * 4 + [8] * 4


def test_large_parts_are_joined_across_cores(monkeypatch):
    names, copy, both_have_started = set(), np.copyto, threading.Barrier(2, timeout=30)

    def copy_in_step(*arrays):
        names.add(threading.current_thread().name)
        both_have_started.wait()
        copy(*arrays)

    monkeypatch.setattr("pss._backend.threads._MIN_COPIED_APART", 0)
    monkeypatch.setattr("pss._backend.threads.blas_threads", lambda: 2)
    monkeypatch.setattr(np, "copyto", copy_in_step)
    whole = np.arange(42.0).reshape(2, 7, 3)
    joined = pss._backend.threads.concat_across_cores(np.split(whole, [3], axis=1), 1)
    monkeypatch.undo()
    close(joined, whole)
    assert len(names) == 2


def test_a_prepared_batch_of_backgrounds_is_split_only_along_other_axes(method, one_member_a_piece):
    backgrounds, targets = np.stack([Y, 2 * Y[::-1], pair(5)[1]]), TARGETS.reshape(2, 3, 40, 60)
    batch = pss.estimate_covariance(targets, pss.prepare(backgrounds, method=method), method=method)
    assert one_member_a_piece == [(1, 3)] * 2
    close(batch[1, 2].dense(), pss.estimate_covariance(targets[1, 2], backgrounds[2], method=method).dense(), 1e-7)


def unequal_classes(method):
    return [
        pss.fit(rows[:n], Y[:m], method=method) for rows, n, m in zip(TARGETS, (40, 25, 12), (90, 90, 50), strict=False)
    ]


def test_a_stack_gives_its_members_back_also_from_a_file(method, tmp_path):
    fits = unequal_classes(method)
    pss.save(pss.stack(fits), tmp_path / "classes.npz")
    for stacked in (pss.stack(fits), pss.load(tmp_path / "classes.npz")):
        close(stacked.covariance.log_prob(NEW), np.stack([fit.covariance.log_prob(NEW) for fit in fits]), 1e-7)
        for i, fit in enumerate(fits):
            assert_same_fit(stacked[i], fit)


def test_rows_that_a_member_lacks_have_no_score():
    assert np.sum(~np.isnan(pss.stack(unequal_classes("adaptive")).anomaly_score()), axis=1).tolist() == [40, 25, 12]


def test_a_direction_with_less_variance_than_the_noise_survives_a_stack():
    own = pss.Covariance(np.ones(1), np.eye(60)[:, :1], np.array([-0.5]), np.zeros(60))
    close(pss.stack([own, pss.estimate_covariance(DECAYING, method="adaptive")])[0].dense(), own.dense())


def test_a_stack_is_one_module():
    fits, torch = unequal_classes("adaptive"), Extra("torch")
    module = Extra("pss.torch").AnomalyScore(pss.stack(fits))
    close(module(torch.tensor(NEW)), np.stack([fit.anomaly_score(NEW) for fit in fits]), 1e-7)
    close(module.p_value(torch.tensor(NEW)), np.stack([fit.p_value(NEW) for fit in fits]))


def test_covariances_of_either_method_stack_on_every_backend(backend):
    alone = [pss.estimate_covariance(X, Y), pss.estimate_covariance(DECAYING, method="adaptive")]
    stacked = pss.stack([pss._backend.tracing.map_arrays(backend.array, one) for one in alone])
    backend.check(stacked.logdet(), np.array([one.logdet() for one in alone]))
    backend.check(stacked[-1].dense(), alone[1].dense())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: pss.fit(X, Y, method="adaptive"), "method"),
        (lambda: pss.fit(X[:, :30], Y[:, :30]), "number of features"),
        (lambda: pss.fit(np.float32(X), np.float32(Y)), "floating type"),
        (lambda: pss.fit(X), "backgrounds"),
        (lambda: pss.fit(X, Y).covariance, "only fits"),
    ],
)
def test_what_cannot_be_stacked(other, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pss.stack([pss.fit(X, Y), other()])


@pytest.mark.parametrize("target", [X, DECAYING, TARGETS], ids=["spiked", "decaying", "batch"])
def test_estimate_covariance_is_the_covariance_of_a_fit(method, target, monkeypatch, tmp_path):
    expected = pss.fit(target, Y, method=method).covariance
    monkeypatch.setitem(METHODS, method, dataclasses.replace(METHODS[method], describe=None))
    found = pss.estimate_covariance(target, Y, method=method)
    np.testing.assert_array_equal(found.dense(), expected.dense())
    pss.save(found, tmp_path / "covariance.npz")
    close(pss.load(tmp_path / "covariance.npz").log_prob(NEW), expected.log_prob(NEW))


def test_estimate_covariance_warns_of_the_data(method):
    outlier = X.copy()
    outlier[7] *= 1000
    with pytest.warns(pss.FitWarning, match=r"[Rr]ow 7"):
        pss.estimate_covariance(outlier, Y, method=method)
    with pytest.raises(ValueError, match=r"row 0.*column 3"):
        pss.estimate_covariance(np.where(np.eye(40, 60, 3), np.nan, X), Y, method=method)


def test_a_member_of_a_stack_is_no_larger_than_it_was(tmp_path):
    x, y, _ = decaying_pair(p=12, n_x=1200)
    fits = [pss.fit(target, y, method="adaptive") for target in (x[:20], x[:70], pss.Moments().update(x))]
    stacked = pss.stack(fits)
    for i, fit in enumerate(fits):
        assert repr(stacked[i].covariance) == repr(fit.covariance)
        assert stacked[i]._anomaly.fingerprints.shape == fit._anomaly.fingerprints.shape
        close(stacked[i].p_value(y), fit.p_value(y))
    close(stacked[0].p_value(), fits[0].p_value())
    with pytest.raises(ValueError, match="long stream"):
        stacked[2].p_value()
    narrow, wide = pss.estimate_covariance(X, Y), pss.estimate_covariance(*decaying_pair()[:2], method="adaptive")
    assert repr(pss.stack([narrow, wide])[0]) == repr(narrow)
    close(pss.stack([narrow, wide])[0].mahalanobis(Y), narrow.mahalanobis(Y))
