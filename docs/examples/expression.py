"""Contrastive analysis of protein expression: python expression.py Data_Cortex_Nuclear.csv figure.png

The file is the mice protein expression set of Higuera, Gardiner and Cios (2015), whose labels these are.
The target holds control and trisomic mice from one arm of the experiment. Control mice from another arm are
the background, and carry the variation that has nothing to do with the genotype.
"""

import sys

import pandas as pd
from matplotlib import pyplot

import pss
import pss.plot

mice = pd.read_csv(sys.argv[1], index_col=0)
proteins = mice.select_dtypes("number")  # with missing values


def standardised(classes):
    rows = proteins[mice["class"].isin(classes)]
    return (rows - rows.mean()) / rows.std()


target, background = standardised(["c-SC-s", "t-SC-s"]), standardised(["c-CS-s"])
mouse = target.index.str.split("_").str[0]  # each was measured 15 times
fit = pss.fit(target, background, method="adaptive", missing="estimate", groups=mouse)
print(fit)
print("\nProteins that drive the contrast:", [name for name, _ in fit.top_features("contrast", n=5)])

figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
pss.plot.scores(pss.fit(target, missing="estimate"), target, mice["Genotype"], ax=left)
left.set(title="The target alone (PCA)", xlabel="component 0", ylabel="component 1")
pss.plot.scores(fit, target, mice["Genotype"], onto="contrast", ax=middle).set_title("Against the background (pss)")
pss.plot.loadings(fit, "contrast", n=10, ax=right).set_title("The proteins behind it")
figure.savefig(sys.argv[2], dpi=90)
