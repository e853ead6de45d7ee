"""
A backtest with skfolio
=======================

Each month, form the minimum-variance portfolio of 20 stocks, and hold it for the next. A covariance from the last
42 days is current but noisy, and one from 420 days is steady but stale. ``pss.skfolio.PSSCovariance`` takes the
recent days as its target and the earlier ones as its background. The prices come with skfolio.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import EWCovariance, LedoitWolf
from skfolio.optimization import MeanRisk
from skfolio.preprocessing import prices_to_returns
from skfolio.prior import EmpiricalPrior

import pss.skfolio

returns = prices_to_returns(load_sp500_dataset()).loc["2011":]


def backtest(estimator, days):
    model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=estimator), min_weights=None, max_weights=None)
    months = cross_val_predict(model, returns.iloc[420 - days :], cv=WalkForward(train_size=days, test_size=21))
    return pd.Series({month.observations[0]: 100 * month.annualized_standard_deviation for month in months})


risks = pd.DataFrame(
    {
        "pss, 42 days on 378": backtest(pss.skfolio.PSSCovariance(recent=42), 420),
        "Ledoit-Wolf, 42 days": backtest(LedoitWolf(), 42),
        "Ledoit-Wolf, 420 days": backtest(LedoitWolf(), 420),
        "exponential weights": backtest(EWCovariance(), 420),
    }
)

# %%
# The risks move together, so compare them month by month. With only 20 stocks, a long window is hard to beat;
# :doc:`../choosing` has the results for hundreds.

excess = risks.sub(risks.iloc[:, 0], axis="index").iloc[:, 1:]
errors = excess.std() / np.sqrt(len(excess))
print(risks.mean().round(2).to_string())

figure, ax = pyplot.subplots(figsize=(7, 2.6), layout="constrained")
ax.errorbar(excess.mean(), excess.columns, xerr=2 * errors, fmt="o", capsize=4)
ax.axvline(0, color="0.6")
ax.set(xlabel="yearly risk less that of pss, in points, with two standard errors", ylim=(2.5, -0.5))
pyplot.show()
