"""The paper's contrast of gliomas with normal brain: python glioma.py lgg_gtex.npz glioma.png

It needs the packages pcpca and generalized-contrastive-pca. The manual's page on data says how to make the file.
The molecular subtypes are the TCGA consortium's.
"""

import sys

import numpy as np
import pandas as pd
from generalized_contrastive_PCA import gcPCA
from matplotlib import pyplot
from pcpca import PCPCA
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score

import pss
import pss.plot

data = np.load(sys.argv[1])
tumours, cortex = (
    pd.DataFrame(data[part].astype(float), columns=data["feature_names"]) for part in ("target", "background")
)
subtypes = data["labels_molecular"]
fit = pss.fit(tumours, cortex)
print(fit)

# The estimated shared rank is 0 here, so the shared panel shows the two closest pairs of directions.
forced = pss.fit(tumours, cortex, shared_rank=max(2, int(fit.shared_rank)))
x, y = ((rows - rows.mean()).to_numpy() for rows in (tumours, cortex))
probabilistic, generalised = PCPCA(gamma=0.2, n_components=2), gcPCA()
probabilistic.fit(x.T, y.T)
generalised.fit(x, y)
panels = {
    "PCA": PCA(2, random_state=0).fit_transform(x),
    f"PSS shared, rank set to {forced.shared_rank}": forced.transform(tumours, "shared", 2),
    "PSS distinct": fit.transform(tumours, "distinct", 2),
    "pcPCA": probabilistic.transform(x.T, y.T)[0].T,
    "gcPCA": generalised.Ra_scores_[:, :2],
}

figure, axes = pyplot.subplots(2, 3, figsize=(11, 7), layout="constrained")
known = subtypes != "NA"
print("\nFive-fold accuracy of telling the subtypes apart from two scores")
for ax, (name, scores) in zip(axes.flat, panels.items(), strict=False):
    scores = np.real(np.asarray(scores))
    accuracy = cross_val_score(LinearDiscriminantAnalysis(), scores[known], subtypes[known], cv=5).mean()
    print(f"  {name:26} {accuracy:.2f}")
    for subtype in np.unique(subtypes[known]):
        ax.scatter(*scores[subtypes == subtype].T, s=14, label=subtype)
    ax.set(title=f"{name}: accuracy {accuracy:.2f}", xticks=[], yticks=[])
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
pss.plot.loadings(fit, "distinct", n=15, ax=axes[1, 2]).set_title("Top genes of the first distinct direction")
print("\nTop genes:", ", ".join(name for name, _ in fit.top_features("distinct", n=10)))
for onto in ("distinct", "contrast"):
    print(f"\n{pss.stability(tumours, cortex, onto, method='adaptive')}")
figure.savefig(sys.argv[2], dpi=90)
