"""The paper's minimum-variance portfolio from a file of prices: python portfolio.py prices.csv 2020-02-28

The file has a date in its first column and a stock's prices in each other one. The last 61 days up to the
given date are the target, the 378 before them the background, and later days test the portfolio.
"""

import sys

import numpy as np
import pandas as pd

import pss

prices = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True).sort_index()
returns = np.log(prices.where(prices > 0)).diff().iloc[1:]
known = returns.loc[: sys.argv[2] if len(sys.argv) > 2 else None]
future = returns.iloc[len(known) :]

# pss fills no gaps. Keep the stocks that have a full record, and no move so large that it must be an error.
history = known.iloc[-(378 + 61) :].dropna(axis="columns")
history = history.loc[:, history.abs().max() < 1]
target, background = history.iloc[-61:], history.iloc[:-61]

fits = {
    "target only": pss.fit(target, background, shared_rank=0),
    "paper": pss.fit(target, background),
    "adaptive": pss.fit(target, background, method="adaptive"),
}
print(fits["paper"])
print("\nLargest weights:", fits["paper"].covariance.min_variance_weights().nlargest(5).round(3).to_dict())

if len(future) > 1:
    print(f"\nYearly risk over the next {len(future)} days")
    for name, fit in fits.items():
        daily = future[history.columns].fillna(0) @ fit.covariance.min_variance_weights()
        print(f"  {name:12} {100 * daily.std() * 252**0.5:.1f}%")
