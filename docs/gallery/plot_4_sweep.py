"""
A sweep on Dask that resumes
============================

How does the error of the paper's estimator change as p grows, with p / 4 target rows? The spectral engine draws
no data, so a million features cost little more than a thousand.
"""

import tempfile
import time

import pandas as pd
from dask.distributed import Client
from matplotlib import pyplot

from pss import simulate

designs = [simulate.paper_design("top", p) for p in (200, 1000, 10_000, 100_000, 1_000_000)]

# %%
# Each finished chunk is saved in the checkpoint folder. A run that was stopped, or that asks for more
# replications, computes only what is missing, and gets the same numbers as one run would.
# On a cluster, pass ``Client(address)``, and ``backend="torch", device="cuda"`` for its GPUs.

with tempfile.TemporaryDirectory() as folder, Client(processes=False, dashboard_address=None) as client:
    for reps in (16, 32, 32):
        start = time.perf_counter()
        table = simulate.sweep(designs, reps, engine="spectral", executor=client, checkpoint=folder, chunk_size=8)
        print(f"{reps} replications of each design after {time.perf_counter() - start:.1f} s")

errors = pd.DataFrame(table).groupby("p")
figure, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
for column, name in [
    ("spiked_error", "target only"),
    ("shrinkage_error", "target only, shrunk"),
    ("covariance_error", "PSS"),
]:
    ax.errorbar(
        errors.groups.keys(), errors[column].mean(), 2 * errors[column].sem(), marker="o", capsize=3, label=name
    )
ax.set(xscale="log", xlabel="features p", ylabel="Frobenius error")
ax.legend()
pyplot.show()
