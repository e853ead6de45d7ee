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
proteins = mice.select_dtypes("number").fillna(0)
in_target = mice["class"].isin(["c-SC-s", "t-SC-s"])


def standardised(rows):
    return (rows - rows.mean()) / rows.std()


target, background = standardised(proteins[in_target]), standardised(proteins[mice["class"] == "c-CS-s"])
fit = pss.fit(target, background, method="adaptive")
print(fit)
print("\nProteins that drive the contrast:", [name for name, _ in fit.top_features("contrast", n=5)])

figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
pss.plot.scores(fit, target, mice["Genotype"][in_target], onto="shared", ax=left)
pss.plot.scores(fit, target, mice["Genotype"][in_target], onto="contrast", ax=middle)
pss.plot.loadings(fit, "contrast", n=12, ax=right)
figure.savefig(sys.argv[2], dpi=80)
