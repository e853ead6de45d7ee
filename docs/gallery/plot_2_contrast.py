"""
A contrast between two expression tables
========================================

What varies among dendritic cells, but not among other blood cells? Principal components of the dendritic cells would
show whatever varies most, even if it varies in every cell. A *contrast* shows the directions in which the target
varies most relative to a background. The data are 700 of the cells of Zheng et al. (2017), with their labels, as
scanpy ships them.
"""

# %%
# Prepare the tables
# ------------------
# Put samples in rows and genes in columns; a file with genes in rows needs ``.T``. Columns are matched by name, so
# their order does not matter. Normalise and take logarithms as you would for PCA, in the same way for both tables.
#
# A contrast favours genes on a large scale, so standardise them, as scanpy has done here. Use one scale for both
# tables, since scaling each by itself hides a gene that varies more in the target.

import scanpy as sc
from matplotlib import pyplot

import pss
import pss.plot
import pss.scanpy

cells = sc.datasets.pbmc68k_reduced()
table, dendritic = cells.to_df(), cells.obs["bulk_labels"] == "Dendritic"
target, background = table[dendritic], table[~dendritic]

# %%
# Is there anything to find?
# --------------------------
# A contrast always returns directions, even between two halves of one table. So test first. The test shuffles the
# cells between the tables, and asks how large a ratio of variances arises by chance.

test = pss.permutation_test(target, background, components=10)
print(test)

# %%
# Find the directions
# -------------------
# Take the adaptive method, because genes have unequal noise and the paper's method would mistake that for structure.
# Ask for ``"contrast"``. The other choice, ``"distinct"``, keeps only what the background lacks altogether, and is
# often empty on real data.

fit = pss.fit(target, background, method="adaptive")
own, theirs = fit.variances("contrast", 2)
for component in range(2):
    genes = ", ".join(name for name, _ in fit.top_features("contrast", component, n=5))
    print(f"direction {component} has {own[component] / theirs[component]:.0f} times the variance; led by {genes}")

figure, axes = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
pss.plot.ratios(test, ax=axes[0])
pss.plot.scores(fit, table, dendritic.map({True: "dendritic", False: "other"}), onto="contrast", ax=axes[1])
pss.plot.loadings(fit, "contrast", n=12, ax=axes[2])
pyplot.show()

# %%
# The test uses directions of its own, which never saw the labels, so its ratios are not those of the fit. It says how
# many directions deserve a look.
#
# Would other cells give the same genes?
# --------------------------------------
# A real difference does not make a list of genes reliable. ``pss.stability`` fits disjoint halves of the cells, and
# reports whether they find the same directions, and which genes recur. Publish those.

report = pss.stability(target, background, method="adaptive", reps=10)
print(report)
pss.plot.stability(report)
pyplot.show()

# %%
# Here the halves agree fairly well on both directions, and about half of the top genes recur. The shared rank changes
# when a tenth of the cells are dropped, so it is no finding.
#
# Use the result
# --------------
# ``transform`` gives scores, and ``remove_shared`` the table without the variation that both sets have. Both keep the
# names. For an AnnData, one call stores the scores where scanpy's own tools look for them.

scores = fit.transform(target, "contrast", 2)
corrected = fit.remove_shared(target)

pss.scanpy.contrast(cells, groupby="bulk_labels", target="Dendritic", n_comps=6)
print(cells.obsm["X_pss"].shape)  # go on with sc.pp.neighbors(cells, use_rep="X_pss")

# %%
# What can go wrong
# -----------------
# - **Cells from one donor, or replicates of one mouse, are not independent.** Pass ``groups=`` to the test, the
#   fit and ``stability``. Without it, the test finds differences between donors and calls them real.
# - **The tables come from different batches or pipelines.** The test asks whether both have one distribution, so a
#   target that is merely noisier is rejected too.
# - **The groups differ in their means.** Each table is centred by itself, so a contrast does not show that.
