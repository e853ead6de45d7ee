"""
A contrast with scanpy
======================

What varies among dendritic cells, but not among the other blood cells? The data are 700 of the 68,000 cells of
:cite:t:`zheng2017`, with their labels, as scanpy ships them.
"""

import scanpy as sc
from matplotlib import pyplot

import pss.scanpy

cells = sc.datasets.pbmc68k_reduced()
pss.scanpy.contrast(cells, groupby="bulk_labels", target="Dendritic", n_comps=6)
print(cells.uns["pss"]["summary"])

# %%
# Every cell now has its scores in ``obsm["X_pss"]``, so scanpy's own tools follow.

sc.pp.neighbors(cells, use_rep="X_pss")

loadings = cells.varm["pss_loadings"][:, 0]
top = abs(loadings).argsort()[-12:]
figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), width_ratios=(3, 2), layout="constrained")
sc.pl.embedding(cells, "pss", color="bulk_labels", size=40, title="The first two directions", ax=left, show=False)
right.barh(cells.var_names[top], loadings[top])
right.set(title="Genes of the first direction", xlabel="loading")
pyplot.show()
