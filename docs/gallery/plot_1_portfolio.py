"""
A portfolio
===========

You have daily prices, and want the portfolio with the least risk. A covariance from the last two months is current
but noisy, and one from the last two years is steady but stale. ``pss`` takes the recent days as its *target* and the
earlier ones as its *background*, and learns how much of the background to believe.
"""

# %%
# Prepare the table
# -----------------
# Put days in rows, oldest first, and assets in columns. These 20 stocks come with skfolio; your own file would be
# ``pd.read_csv("prices.csv", index_col=0, parse_dates=True).sort_index()``.
#
# Fit returns, never prices. Do not standardise them, since a portfolio needs each asset's real variance. The target
# and the background should share no day.

import numpy as np
import pandas as pd
from matplotlib import pyplot
from skfolio.datasets import load_sp500_dataset
from sklearn.covariance import LedoitWolf

import pss

returns = np.log(load_sp500_dataset()).diff().loc["2011":]
target, background = returns[-42:], returns[-420:-42]

# %%
# Fit
# ---
# Take the adaptive method. The default, the paper's method, assumes that all assets have one noise level. They do not,
# and its portfolios are usually riskier than those of plain shrinkage. ``time_series=True`` says that the rows are in
# time order, so that a stock that has been calm in the recent days is not taken to stay so.

fit = pss.fit(target, background, method="adaptive", time_series=True)
print(fit)

# %%
# :doc:`../reading` explains each line. The weights keep the tickers and sum to 1, and some may be negative.

weights = fit.covariance.min_variance_weights()
print(weights.sort_values().round(3).to_string())

# %%
# For an optimiser with constraints, hand over the matrix. ``dense()`` gives an array, and ``to_frame()`` a frame.
# The covariance is of daily returns, so multiply it by 252 for a year.

yearly = (fit.covariance * 252).to_frame()
print(f"yearly risk under the estimate: {np.sqrt(weights @ yearly @ weights):.1%}")

# %%
# That figure is not a forecast. The next section compares it with the risk that such portfolios then have.

# %%
# Check it on days that it has not seen
# -------------------------------------
# Form the portfolio every 21 days, and hold it for the next 21. Windows that are stacked on a leading axis are fitted
# as one batch.

days = np.arange(420, len(returns) - 21, 21)
recent, earlier, following = (
    np.stack([returns[day + start : day + stop] for day in days]) for start, stop in [(-42, 0), (-420, -42), (0, 21)]
)


def realised_risk(portfolios):
    return 100 * np.sqrt(252) * np.std(following @ portfolios[..., None], axis=(1, 2), ddof=1)


def by_ledoit_wolf(windows):
    sums = np.array([LedoitWolf().fit(window).precision_.sum(axis=1) for window in windows])
    return sums / sums.sum(axis=1, keepdims=True)


covariances = pss.estimate_covariance(recent, earlier, method="adaptive", time_series=True)
portfolios = covariances.min_variance_weights()
ours = realised_risk(portfolios)
expected = 100 * np.sqrt(252 * portfolios[:, None, :] @ (covariances @ portfolios[..., None]))[:, 0, 0]
print(f"mean yearly risk: {expected.mean():.1f}% under the estimate, and {ours.mean():.1f}% realised")
print("quartiles of realised over expected:", np.quantile(ours / expected, [0.25, 0.5, 0.75]).round(2))

# %%
# On average the realised risk is the higher one, and in a single month it can be far off either way. There are two
# reasons, and they hold for any estimate that is plugged into an optimiser. The optimiser favours the combinations
# whose variance happens to be underestimated, which matters more with more assets. And the market's volatility changes
# from month to month. So take your expected risk from a backtest such as this one.
#
# The same backtest compares the estimators.

others = {
    "Ledoit-Wolf, 42 days": realised_risk(by_ledoit_wolf(recent)),
    "Ledoit-Wolf, 420 days": realised_risk(by_ledoit_wolf(np.hstack([earlier, recent]))),
    "equal weights": realised_risk(np.full((len(days), 20), 1 / 20)),
}
excess = pd.DataFrame(others).sub(ours, axis="index")

figure, ax = pyplot.subplots(figsize=(7, 2.6), layout="constrained")
ax.errorbar(excess.mean(), excess.columns, xerr=2 * excess.sem(), fmt="o", capsize=4)
ax.axvline(0, color="0.6")
ax.set(xlabel="yearly risk above that of pss, in points, with two standard errors", ylim=(2.5, -0.5))
pyplot.show()

# %%
# With only 20 stocks, a long window is hard to beat. :doc:`../accuracy` has the results for hundreds.
#
# What can go wrong
# -----------------
# - **A stock that was listed late has missing values.** Keep them as NaN and pass
#   ``missing="estimate"``. Zeros in their
#   place would make the stock look safe.
# - **A stale price looks riskless.** Read the cautions at the end of the printed fit, which name such a column.
# - **The market changes.** The estimate describes the target's days. In a crash, the realised risk can be several
#   times the expected one.
#
# In skfolio, the same estimate is ``EmpiricalPrior(covariance_estimator=pss.skfolio.PSSCovariance(recent=42))``.
