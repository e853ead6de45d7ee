"""
Anomalies in a PyTorch pipeline
===============================

You have an encoder, 60 normal images, and many images of other things. You want to flag new images that are not
normal, with a known rate of false alarms. Here a handwritten 4 is normal, the digits 0 to 3 are the background, and
5 to 9, which nothing has seen, are the anomalies. The digits and their labels are those of Alpaydin and Kaynak, as
scikit-learn ships them.
"""

import torch
from matplotlib import pyplot
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader

import pss
import pss.torch

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
images, digits = (torch.tensor(array, device=device) for array in load_digits(return_X_y=True))
order = torch.randperm(len(images))
images, digits = images[order].float().reshape(-1, 1, 8, 8) / 8 - 1, digits[order]
normal, others, unusual = images[digits == 4], images[digits < 4], images[digits > 4]

# %%
# Prepare the embeddings
# ----------------------
# Any encoder that gives one vector for each image will do, such as a pretrained ResNet. To need no download, this one
# is a layer of random filters with 512 outputs. Put your encoder in ``eval()`` mode, and do not train it on the
# target's images: they would then look more normal than new ones. The embeddings need no standardising.
#
# ``Moments.from_batches`` runs the encoder over a loader without gradients, in bounded memory and on its device.

encoder = nn.Sequential(nn.Conv2d(1, 32, 3, padding=1), nn.Tanh(), nn.MaxPool2d(2), nn.Flatten()).to(device).eval()
target, background = (pss.Moments.from_batches(DataLoader(rows, 64), encoder) for rows in (normal[:60], others))

# %%
# Fit
# ---
# Take the adaptive method. It scores each of the target's rows while that row is left out, and those scores turn a
# new row's score into a p-value. The paper's method has no p-values.

fit = pss.fit(target, background, method="adaptive")
print(fit)

# %%
# Detect
# ------
# The fit becomes a module, which follows the encoder to its device and into its ``state_dict``. A p-value of 0.05 or
# less flags one normal image in twenty on average. With only 60 to learn from, anything up to one in eight is usual.

score = pss.torch.AnomalyScore(fit)
detector = nn.Sequential(encoder, score)

with torch.no_grad():
    new, truth = torch.cat([normal[60:], unusual]), torch.arange(len(normal) - 60 + len(unusual)) >= len(normal) - 60
    scores, flagged = detector(new).cpu(), score.p_value(encoder(new)).cpu() <= 0.05
    peer = LedoitWolf().fit(encoder(normal[:60]).cpu()).mahalanobis(encoder(new).cpu())
print(f"ROC area {roc_auc_score(truth, scores):.3f}; with Ledoit-Wolf {roc_auc_score(truth, peer):.3f}")

figure, ax = pyplot.subplots(figsize=(7, 3.2), layout="constrained")
bins = torch.histogram(scores.log10(), 40).bin_edges
for name, chosen in [("other images of a 4", ~truth), ("digits 5 to 9", truth)]:
    label = f"{name}: {flagged[chosen].float().mean():.0%} flagged"
    ax.hist(scores[chosen].log10(), bins, alpha=0.7, density=True, label=label)
ax.set(xlabel="anomaly score, log10", ylabel="density")
ax.legend()
pyplot.show()

# %%
# To look for a bad image among the 60 themselves, pass no argument. Passing them in again would be wrong, because a
# model finds the rows that it has seen ordinary.

print("the oddest of the fitted images is number", int(fit.anomaly_score().argmax()))

# %%
# What can go wrong
# -----------------
# - **The camera or the product changes.** P-values hold only for rows that come from the same source as the
#   target's. Under drift they are too small, so fit again.
# - **Several crops or frames show one object.** Pass the embeddings as a tensor, with ``groups=``.
# - **You want fewer than one false alarm in 61.** The least p-value from n rows is 1 / (n + 1), so collect more.
