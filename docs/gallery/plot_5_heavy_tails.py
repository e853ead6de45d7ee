"""
Heavy tails, up to a million features
=====================================

The paper's theory is for independent Gaussian rows. This study asks how its method fares when the rows have heavy tails
or are correlated in time, as the number of features grows from a thousand to a million, and what ``heavy_tails=True``
repairs. The Gram engine makes every size cost the same.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import pss
from pss import simulate

# %%
# The designs
# -----------
# Each data set has four spikes, of which two are shared. The smallest spike that 60 rows can detect grows as the square
# root of the number of features p, so the spikes grow at that rate too. The rows are Gaussian, Student-t with 5 degrees
# of freedom, or Gaussian with a correlation of 0.3 between each row and the next.

sizes = [10**3, 10**4, 10**5, 10**6]
kinds = {"Gaussian": {}, "t5": {"student_t": 5}, "autocorrelated": {"autocorrelation": 0.3}}


def design(p, **rows):
    spikes = 1 + np.sqrt(p) * np.array([4.0, 3.0, 2.0, 1.0])
    return simulate.Design(p, 60, 180, spikes, spikes, target_shared=(0, 2), background_shared=(1, 2), **rows)


grid = {f"{kind}, {p}": design(p, **rows) for kind, rows in kinds.items() for p in sizes}

# %%
# The run
# -------
# Both estimators get the same draws. At p = 1,000,000 the rows of one replication would take 2 GB. The Gram engine
# draws rows of 246 numbers that have exactly the same inner products, which is all that the paper's method uses.

estimators = {"as published": {}, "heavy_tails=True": {"heavy_tails": True}}
table = pd.DataFrame(simulate.sweep(grid, reps=300, engine="gram", estimators=estimators))
table["rows"] = table["design"].str.split(",").str[0]
table["relative error"] = table["covariance_error"] / np.sqrt(table["p"])

groups = table.groupby(["rows", "estimator", "p"], sort=False)
summary = groups[["target_rank", "shared_rank", "relative error"]].agg(["mean", "sem"])
print(summary.round(3).to_string())

figure, axes = pyplot.subplots(2, 3, figsize=(9, 5), sharex=True, sharey="row", layout="constrained")
for column, kind in enumerate(kinds):
    for row, measure in enumerate(["target_rank", "relative error"]):
        for name in estimators:
            cell = summary[measure].sort_index().loc[kind, name]
            axes[row, column].errorbar(cell.index, cell["mean"], 2 * cell["sem"], marker="o", capsize=3, label=name)
    axes[0, column].axhline(4, color="0.6", linestyle=":")
    axes[0, column].set(title=kind, xscale="log")
    axes[1, column].set(xlabel="features", yscale="log")
axes[0, 0].set(ylabel="estimated rank (the truth is 4)")
axes[1, 0].set(ylabel=r"Frobenius error / $\sqrt{p}$")
axes[0, 0].legend(title="bars: two standard errors")
pyplot.show()

# %%
# With Gaussian rows the option changes nothing. With t5 rows the published method counts the largest rows as spikes,
# and the option restores the rank at every size. Autocorrelation also creates false spikes, but no scale for each row
# can remove those.
#
# Would a user have been told?
# ----------------------------
# The column ``cautions`` holds the warnings of each fit's summary, as bits of ``pss.Caution``.

for caution in (pss.Caution.HEAVY_TAILS, pss.Caution.NOT_SPIKED):
    table[caution.name.lower()] = (table["cautions"] & caution.value) != 0
told = table.groupby(["rows", "estimator"], sort=False)[["heavy_tails", "not_spiked"]].mean()
print(told.round(2))

# %%
# The published method names ``heavy_tails`` when the rows call for it. Correlated rows mostly get ``not_spiked``, since
# their eigenvalues are not those of white noise. For them, see :doc:`../time_series`.
