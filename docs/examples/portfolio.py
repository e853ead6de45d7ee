"""Minimum-variance portfolios from a file of prices: python portfolio.py prices.csv 2020-02-28

The file has a date in its first column and a stock's prices in each other one. The last 61 days up to the
given date are the target, the 378 before them the background, and later days test the portfolio.
"""

import argparse
import datetime
import sys
from pathlib import Path

import numpy as np

import pss

sys.path.insert(0, str(Path(__file__).parent))  # also when this is not run as a script
from prices import UnreadableError, read_prices

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument("date", nargs="?", type=datetime.date.fromisoformat, help="year-month-day; by default the last")
parser.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="for dates such as 01/02/2020")
arguments = parser.parse_args()
try:
    prices = read_prices(arguments.file, arguments.dayfirst)
except (UnreadableError, OSError) as error:
    sys.exit(f"{arguments.file}: {error}")

returns = np.log(prices.where(prices > 0)).diff().iloc[1:]
known = returns.loc[: arguments.date and str(arguments.date)]
future = returns.iloc[len(known) :]
if len(known) < 61 + 20:
    sys.exit(f"{arguments.file}: there are {len(known)} days of returns up to that date, but at least 81 are needed.")

# As in the paper, keep the stocks that have a full record; missing="estimate" would keep the others too.
# A move so large that it must be an error rules a stock out as well.
history = known.iloc[-(378 + 61) :].dropna(axis="columns")
history = history.loc[:, history.abs().max() < 1]
if history.shape[1] < 4:
    sys.exit(f"{arguments.file}: {history.shape[1]} stocks have a price on every day, but at least 4 are needed.")
target, background = history.iloc[-61:], history.iloc[:-61]

fits = {
    "target only": pss.fit(target),
    "paper": pss.fit(target, background),
    "adaptive": pss.fit(target, background, method="adaptive", time_series=True),
}
print(fits["paper"])
print("\nLargest weights:", fits["paper"].covariance.min_variance_weights().nlargest(5).round(3).to_dict())

if len(future) > 1:
    print(f"\nYearly risk over the next {len(future)} days")
    for name, fit in fits.items():
        daily = future[history.columns].fillna(0) @ fit.covariance.min_variance_weights()
        print(f"  {name:12} {100 * daily.std() * 252**0.5:.1f}%")
