"""
A robustness study, on a GPU
============================

A referee asks what happens when the paper's assumptions fail. This study crosses three kinds of noise with two kinds
of tails, and scores three estimators on the same draws. It uses a GPU if there is one, and the CPU otherwise.
"""

import numpy as np
import pandas as pd
import torch
from matplotlib import pyplot

from pss import simulate

# %%
# The grid
# --------
# A ``Population`` takes any two covariances as the truth. Both sets here have three spikes, of which two are shared,
# over the same noise.

p = 120
directions = np.linalg.qr(np.random.default_rng(0).standard_normal((p, 4)))[0]
target, background = (directions * sizes @ directions.T for sizes in ([30, 20, 12, 0], [25, 20, 0, 15]))
noises = {
    "white": np.eye(p),
    "unequal": np.diag(np.geomspace(0.2, 3, p)),
    "correlated": 0.7 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p))),
}
grid = {
    f"{name}, {tails}": simulate.Population(target + noise, background + noise, 40, 200, student_t)
    for name, noise in noises.items()
    for tails, student_t in {"Gaussian": None, "t5": 5}.items()
}

# %%
# The estimators
# --------------
# A dict holds options of ``pss.fit``. A function gets a chunk of replications on the device, with the replications on
# the first axis, and returns a covariance for each. This competitor averages both sample covariances and a ridge.


def pooled_ridge(target, background):
    pooled = sum(rows.mT @ rows / rows.shape[-2] for rows in (target, background)) / 2
    ridge = pooled.diagonal(dim1=-2, dim2=-1).mean(dim=-1)[:, None, None] * torch.eye(p, device=pooled.device)
    return 0.7 * pooled + 0.3 * ridge


estimators = {"paper": {}, "adaptive": {"method": "adaptive"}, "pooled ridge": pooled_ridge}
device = "cuda" if torch.cuda.is_available() else "cpu"
table = pd.DataFrame(simulate.sweep(grid, reps=20, estimators=estimators, backend="torch", device=device))

# %%
# The results
# -----------
# The table has a row for each design, replication and estimator. All estimators saw the same rows, so a difference
# between two is paired, and its Monte Carlo standard error is that of the differences.

losses = table.pivot(index=["design", "replication"], columns="estimator", values="likelihood_loss")
summary = losses.groupby("design").agg(["mean", "sem"]).loc[list(grid)]
paired = losses.drop(columns="adaptive").sub(losses["adaptive"], axis=0).groupby("design").agg(["mean", "sem"])
print(summary.round(2), "\n\nLoss above the adaptive method's:\n", paired.loc[list(grid)].round(2))

means, errors = (summary.xs(statistic, axis=1, level=1) for statistic in ("mean", "sem"))
figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
means.plot.barh(xerr=2 * errors, ax=ax, xlabel="likelihood loss, with two standard errors", ylabel="").invert_yaxis()
pyplot.show()

# %%
# The paper's method does well where its model holds, with white noise and Gaussian rows. Heavy tails raise its loss,
# since long rows look like spikes. Unequal or correlated noise breaks it: its one noise level cannot describe them, and
# the simple competitor is then better. The adaptive method follows all three kinds of noise.
#
# Go larger
# ---------
# - **For a long run,** pass ``checkpoint="folder"``. A rerun computes only what it lacks.
# - **On a cluster,** give job k the replications ``first=1000 * k, reps=1000``, or pass a Dask client as ``executor=``.
# - **For a loss of your own,** pass ``measure=``. :doc:`../simulation` has that, and says which cells share draws.
