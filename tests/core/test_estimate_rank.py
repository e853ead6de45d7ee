import numpy as np
import pytest

import pss
from tests.backends import close
from tests.data import orthonormal, pair
from tests.methods.paper import oracle


def uneven(seed, shape):
    rng = np.random.default_rng(seed)
    signal = rng.standard_normal((80, 3)) * [9, 7, 6] @ orthonormal(rng, 120, 3).T
    return signal + rng.standard_normal((80, 120)) * np.sqrt(2 * rng.gamma(shape, 1 / shape, 120))


@pytest.mark.thorough_on_jax
def test_bema0_is_what_fit_uses(backend):
    x, y = pair(1)
    estimate, expected = pss.estimate_rank(backend.array(x)), oracle.one_set(x, True, None, None)
    backend.check(estimate.rank, expected.rank)
    backend.check(estimate.noise, expected.noise)
    fed = pss.fit(backend.array(x), backend.array(y), ranks=(estimate.rank, None), noise=(estimate.noise, None))
    backend.check(fed.covariance.dense(), oracle.fit(x, y).covariance)


@pytest.mark.thorough_on_jax
def test_the_gamma_variant_sees_through_uneven_noise(backend):
    x = backend.array(uneven(0, shape=1.5))
    estimate = pss.estimate_rank(x, method="gamma")
    backend.check(estimate.rank, 3)
    assert int(pss.estimate_rank(x).rank) > 5
    assert float(estimate.noise) == pytest.approx(2, rel=0.2)
    assert 1.5 / 2 < float(estimate.shape) < 1.5 * 2


def test_a_batch_equals_its_members():
    batch = np.stack([uneven(0, 1.5), uneven(1, 20), np.full((80, 120), np.nan)])
    with pytest.warns(UserWarning, match="NaN"):
        estimate = pss.estimate_rank(batch, method="gamma")
    assert estimate.status.tolist() == [0, 0, pss.Status.TARGET_NOT_FINITE]
    assert estimate.shape[0] < estimate.shape[1]
    close(estimate.threshold[1], pss.estimate_rank(batch[1], method="gamma").threshold)


def test_errors_name_the_argument():
    with pytest.raises(ValueError, match="x holds NaN"):
        pss.estimate_rank(np.full((9, 9), np.nan))
    with pytest.raises(ValueError, match="method='mle' is unknown"):
        pss.estimate_rank(np.eye(9), method="mle")
