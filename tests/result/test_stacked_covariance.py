"""A batch that shares its background's rows must behave as one that does not."""

import copy
import pickle

import numpy as np
import pytest

import pss
from pss._backend.arrays import to_numpy
from pss._core import batch_splitting
from pss._result.factor_covariance import FactorCovariance
from pss._result.stacked_covariance import StackedCovariance
from tests.backends import close, jax, torch
from tests.data import decaying_pair

ROWS, BACKGROUND, _ = decaying_pair(p=50, n_x=6 * 14 + 5, n_y=30)
TARGETS, NEW = ROWS[5:].reshape(2, 3, 14, 50), ROWS[:5]


def estimate(x, y):
    return pss.estimate_covariance(x, y, method="adaptive")


def one_by_one(backgrounds):
    pairs = zip(
        TARGETS.reshape(6, 14, 50), np.broadcast_to(backgrounds, (2, 3, 30, 50)).reshape(6, 30, 50), strict=True
    )
    return np.stack([estimate(x, y).dense() for x, y in pairs]).reshape(2, 3, 50, 50)


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(batch_splitting, "batch_bytes", lambda like: 1)


@pytest.mark.thorough_on_jax
def test_every_product_agrees_with_the_dense_matrices(backend):
    batch, dense = estimate(backend.array(TARGETS), backend.array(BACKGROUND)), one_by_one(BACKGROUND)
    assert isinstance(batch, StackedCovariance)
    centred = NEW - TARGETS.mean(axis=-2, keepdims=True)
    distances = np.sum(centred * np.linalg.solve(dense, centred.mT).mT, axis=-1)
    backend.check(batch.mahalanobis(backend.array(NEW)), distances, slack=30)
    backend.check(batch @ backend.array(NEW.T), dense @ NEW.T, slack=30)
    backend.check(batch.diagonal(), np.diagonal(dense, axis1=-2, axis2=-1), slack=30)
    backend.check(batch.logdet(), np.linalg.slogdet(dense)[1], slack=30)
    assert "_factor" not in vars(batch)
    close(np.sum(to_numpy(batch.whiten(backend.array(NEW))) ** 2, axis=-1), distances, 30 * backend.tolerance)
    backend.check(batch[1, 2].dense(), dense[1, 2], slack=30)
    backend.check(batch[[1, 0]].dense(), dense[::-1], slack=30)


@pytest.mark.usefixtures("in_pieces")
def test_the_pieces_of_a_batch_go_on_sharing_the_background():
    fit = pss.fit(TARGETS, BACKGROUND, method="adaptive")
    assert fit.covariance._parts.background.unscaled.rows.strides[:2] == (0, 0)
    assert fit._anomaly.covariances[1].basis.strides[:2] == (0, 0)
    close(fit.covariance.dense(), one_by_one(BACKGROUND))
    close(fit.anomaly_score(NEW)[1, 2], pss.fit(TARGETS[1, 2], BACKGROUND, method="adaptive").anomaly_score(NEW))


@pytest.mark.usefixtures("in_pieces")
@pytest.mark.parametrize("shape", [(2, 1), (3,)])
def test_backgrounds_that_differ_along_one_axis_are_not_shared_along_it(shape):
    backgrounds = BACKGROUND + 0.1 * np.random.default_rng(0).standard_normal((*shape, 30, 50)) * BACKGROUND.std(axis=0)
    fit = pss.fit(TARGETS, backgrounds, method="adaptive")
    close(fit.covariance.dense(), one_by_one(backgrounds))
    last = pss.fit(TARGETS[1, 2], backgrounds.reshape(-1, 30, 50)[-1], method="adaptive")
    close(fit.anomaly_score(NEW)[1, 2], last.anomaly_score(NEW))


def test_stacked_results_keep_their_own_backgrounds():
    members = [estimate(TARGETS[0], rows) for rows in (BACKGROUND, BACKGROUND[:, ::-1])]
    close(pss.stack(members).dense(), np.stack([one.dense() for one in members]))


def test_files_and_pickles_hold_the_formed_factor(tmp_path):
    batch = 3 * estimate(TARGETS, BACKGROUND)
    pss.save(batch, tmp_path / "batch.npz")
    for restored in (pss.load(tmp_path / "batch.npz"), pickle.loads(pickle.dumps(batch)), copy.deepcopy(batch)):
        assert type(restored) is FactorCovariance
        close(restored.log_prob(NEW), batch.log_prob(NEW), 1e-11)
    assert b"Stacked" not in pickle.dumps(batch)


def test_distances_are_differentiable():
    batch = estimate(torch.tensor(TARGETS[0]), torch.tensor(BACKGROUND))
    row = torch.tensor(NEW[0], requires_grad=True)
    batch.mahalanobis(row).sum().backward()
    close(row.grad, 2 * batch.solve((row.detach() - batch.mean)[..., None]).sum(axis=0)[:, 0])


def test_jax_can_map_over_its_members():
    batch = jax.tree.map(jax.numpy.asarray, expected := estimate(TARGETS[0], BACKGROUND))
    close(jax.vmap(lambda one: one.mahalanobis(jax.numpy.asarray(NEW)))(batch), expected.mahalanobis(NEW))
