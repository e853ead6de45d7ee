"""
A sweep on a GPU, with your own measure
=======================================

You have a rival estimator and a loss of your own, and want to compare it with ``pss`` as the number of features
grows. A sweep draws the data, fits many replications as one batch, and hands each batch to your function, all on one
device. This page uses a GPU if there is one, and the CPU otherwise.
"""

import tempfile

import pandas as pd
import torch
from matplotlib import pyplot

from pss import simulate

device = "cuda" if torch.cuda.is_available() else "cpu"

# %%
# Choose the designs
# ------------------
# A design fixes the sizes, the spikes and which of them are shared. These are the paper's, with p / 4 target rows.
# ``simulate.Design`` builds your own.

designs = [simulate.paper_design("mixed", p) for p in (60, 120, 240, 480)]

# %%
# Write the measure
# -----------------
# It gets a batch of fits and the data behind them, with the replications on the first axis. It returns one number for
# each replication. Here the loss is the true variance of the minimum-variance portfolio, over the least possible one,
# and the rival adds the mean variance to the sample covariance's diagonal.
#
# Use tensor operations on the whole batch. A Python loop, or a call to ``.item()``, makes the GPU wait.


def excess_risk(fit, data):
    truth, rows = data.truth.covariance, data.target

    def variance(weights):
        return torch.sum(weights[..., None] * (truth @ weights[..., None]), dim=(-2, -1))

    sample = rows.mT @ rows / rows.shape[-2]
    ridge = torch.diag_embed(rows.square().mean(dim=(-2, -1))[:, None].expand(-1, rows.shape[-1]))
    rival = torch.linalg.solve(sample + ridge, torch.ones_like(rows[:, 0]))
    least = variance(truth.min_variance_weights())
    return {
        "pss": variance(fit.covariance.min_variance_weights()) / least,
        "ridge": variance(rival / rival.sum(dim=-1, keepdim=True)) / least,
    }


# %%
# Run
# ---
# The default is the paper's method, and ``method="adaptive"`` would study ours. Each finished chunk is saved in the
# checkpoint folder. The second call asks for more replications, so it computes only the new ones.

with tempfile.TemporaryDirectory() as folder:
    for reps in (10, 30):
        table = simulate.sweep(designs, reps, backend="torch", device=device, measure=excess_risk, checkpoint=folder)

by_size = pd.DataFrame(table).groupby("p")
print(by_size[["shared_rank", "covariance_error", "pss", "ridge"]].mean().round(2))

figure, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
for name in ("pss", "ridge"):
    ax.errorbar(list(by_size.groups), by_size[name].mean(), 2 * by_size[name].sem(), marker="o", capsize=3, label=name)
ax.set(xlabel="features p", ylabel="variance over the least possible")
ax.legend()
pyplot.show()

# %%
# Go larger
# ---------
# - **On a cluster,** give job k the replications ``first=1000 * k, reps=1000``. The pieces equal one long run, and may
#   share the checkpoint folder. For several GPUs, pass a Dask client as ``executor=``.
# - **For a million features,** use ``engine="spectral"``. It draws no data, so it cannot serve a rival that needs them.
#
# What can go wrong
# -----------------
# - **The measure runs out of memory.** The chunks allow for the fits, and not for p x p matrices such as this rival's.
#   Lower ``chunk_size``.
# - **A seed gives other draws on another backend or kind of device.** Compare estimators within one run.
#
# :doc:`../simulation` has the rest.
