"""The paper's portfolio study: python pandemic.py sp500_covid.npz pandemic.png

Minimum-variance portfolios are formed from the 61 days to the end of February 2020, with the 378 days before them
as the background, and held through March. The manual's page on data says how to make the file.
"""

import sys

import numpy as np
import pandas as pd
from matplotlib import dates, pyplot

import pss
import pss.plot
from pss.studies import peers

data = np.load(sys.argv[1])
target, background, march = (
    pd.DataFrame(data[part].astype(float), data[f"{part}_dates"], data["feature_names"])
    for part in ("target", "background", "test")
)
fit = pss.fit(target, background)
print(fit)

# The comparison methods take centred arrays, at a scale where the noise is about 1.
x, y = ((rows - rows.mean()).to_numpy() / fit.target_noise**0.5 for rows in (target, background))
ranks = int(fit.target_rank), int(fit.background_rank)
estimates = {
    "PSS": fit.covariance,
    "PSS, adaptive": pss.estimate_covariance(target, background, method="adaptive"),
    "target only, adaptive": pss.estimate_covariance(target, method="adaptive"),
    "target only, spiked": pss.fit(target).covariance,
    "MgCov": peers.mgcov(x, y, width=sum(ranks)).covariance,
    "PerPCA": peers.perpca(x, y, ranks, int(fit.shared_rank)).covariance,
}
returns = pd.DataFrame({name: march @ np.asarray(c.min_variance_weights()) for name, c in estimates.items()})
returns["equal weights"] = march.mean(axis="columns")
risk = 100 * 252**0.5 * returns.expanding(min_periods=3).std()
print("\nYearly risk over March, in percent", risk.iloc[-1].round(1).to_string(), sep="\n")

figure, axes = pyplot.subplot_mosaic("AB;AC", figsize=(12, 6), width_ratios=(2, 3), layout="constrained")
for name, style in zip(risk, ("-", "-", "--", "--", "-.", "-.", ":"), strict=True):
    axes["A"].plot(risk[name], style, label=name)
axes["A"].set(title="Risk from 2 March 2020 to each day", ylabel="yearly standard deviation, %")
axes["A"].xaxis.set(major_locator=dates.WeekdayLocator(dates.MO), major_formatter=dates.DateFormatter("%d %b"))
axes["A"].legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2, frameon=False)

# With nothing left over as distinct, give the shared subspace one direction fewer, as the paper's data did.
split = fit if fit.distinct_basis.size else pss.fit(target, background, shared_rank=int(fit.shared_rank) - 1)
sectors = pd.Series(data["sectors"], target.columns).sort_values()
for onto, ax in [("shared", axes["B"]), ("distinct", axes["C"])]:
    pss.plot.loadings(split, onto, groups=sectors.astype("category"), ax=ax)
axes["B"].tick_params(labelbottom=False)
print("\nLargest distinct loadings:", ", ".join(f"{name} {value:+.2f}" for name, value in split.top_features(n=8)))
figure.savefig(sys.argv[2], dpi=90)
