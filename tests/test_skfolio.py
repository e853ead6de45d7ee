"""`pss.skfolio`."""

import numpy as np
import pandas as pd
import pytest
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

import pss
from pss.skfolio import PSSCovariance
from tests.backends import close
from tests.data import pair

RETURNS = pd.DataFrame(pair(1, p=30, n_x=200)[0] / 300, pd.bdate_range("2020-01-01", periods=200)).rename(columns=str)


def test_a_walk_forward_backtest_uses_each_windows_own_split(method):
    prior = EmpiricalPrior(covariance_estimator=PSSCovariance(recent=40, method=method))
    model = MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)
    portfolios = cross_val_predict(model, RETURNS, cv=WalkForward(train_size=140, test_size=20))
    assert len(portfolios) == 3
    for start, portfolio in zip((0, 20, 40), portfolios, strict=True):
        window = RETURNS.to_numpy()[start : start + 140]
        close(
            portfolio.weights,
            pss.fit(
                window[100:], window[:100], method=method, time_series=method == "adaptive"
            ).covariance.min_variance_weights(),
            1e-3,
        )


def test_missing_values():
    gapped = RETURNS.mask(np.eye(200, 30, dtype=bool))
    close(PSSCovariance(missing="estimate").fit(gapped).covariance_, PSSCovariance().fit(RETURNS).covariance_, 0.1)
    with pytest.raises(ValueError, match="missing='estimate'"):
        PSSCovariance().fit(gapped)


@pytest.mark.parametrize(
    ("rows", "message"), [(RETURNS[:65], "Lengthen the training window"), (RETURNS[::-1], "oldest first")]
)
def test_windows_that_cannot_be_split(rows, message):
    with pytest.raises(ValueError, match=message):
        PSSCovariance().fit(rows)


def test_an_asset_that_is_not_yet_listed_gets_nan(method):
    returns = RETURNS.assign(**{"4": np.nan})
    found = PSSCovariance(recent=40, method=method, missing="estimate").fit(returns).covariance_
    expected = PSSCovariance(recent=40, method=method).fit(RETURNS.drop(columns="4")).covariance_
    assert np.isnan(found[4]).all()
    assert np.isnan(found[:, 4]).all()
    close(np.delete(np.delete(found, 4, axis=0), 4, axis=1), expected, 1e-6)


@pytest.mark.parametrize(
    ("settings", "expected"), [({}, True), ({"time_series": False}, False), ({"method": "paper"}, False)]
)
def test_the_adaptive_method_takes_returns_as_a_time_series(settings, expected):
    rows = np.random.default_rng(0).standard_normal((90, 12))
    options = {"method": "adaptive"} | settings | {"time_series": expected}
    close(
        PSSCovariance(30, **settings).fit(rows).covariance_, pss.fit(rows[60:], rows[:60], **options).covariance.dense()
    )
