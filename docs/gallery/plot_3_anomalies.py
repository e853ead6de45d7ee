"""
Anomalies in a PyTorch pipeline
===============================

You have a pretrained encoder, a few normal images of each of three classes, and many images of other things. You want
to flag new images that belong to none of the classes, with a known rate of false alarms. Here the handwritten digits
0, 1 and 2 are normal, 3 and 4 are the background, and 5 to 9, which nothing has seen, are the anomalies. The digits
and their labels are those of Alpaydin and Kaynak, as scikit-learn ships them.
"""

import torch
from matplotlib import pyplot
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader
from transformers import AutoModelForImageClassification

import pss
import pss.torch

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
images, digits = (torch.tensor(array, device=device) for array in load_digits(return_X_y=True))
order = torch.randperm(len(images))
images, digits = images[order].float().reshape(-1, 1, 8, 8) / 8 - 1, digits[order]

sizes = {0: 60, 1: 40, 2: 25}
classes = [images[digits == digit][:size] for digit, size in sizes.items()]
normal = torch.cat([images[digits == digit][size:] for digit, size in sizes.items()])
others, unusual = images[(digits == 3) | (digits == 4)], images[digits > 4][:300]

# %%
# Prepare the embeddings
# ----------------------
# The encoder is Microsoft's ResNet-18, trained on ImageNet, which the first run downloads (45 MB). Any model that
# gives one vector for each image will do. Do not train it on the target's images: they would then look more normal
# than new ones. The embeddings need no standardising.
#
# ``Moments.from_batches`` runs the encoder over a loader without gradients, in bounded memory and on its device.

resnet = AutoModelForImageClassification.from_pretrained("microsoft/resnet-18").resnet.to(device)


def embed(batch):
    enlarged = torch.nn.functional.interpolate(batch, 64, mode="bilinear").expand(-1, 3, -1, -1)
    return resnet(enlarged).pooler_output.flatten(1)


background, *targets = (pss.Moments.from_batches(DataLoader(rows, 64), embed) for rows in (others, *classes))

# %%
# Fit each class, and stack the fits
# ----------------------------------
# Take the adaptive method. It scores each of the target's rows while that row is left out, and those scores turn a
# new row's score into a p-value. The background is decomposed once. ``pss.stack`` makes one batch of the three fits,
# although their sizes and ranks differ.

prepared = pss.prepare(background, method="adaptive")
fits = pss.stack([pss.fit(target, prepared, method="adaptive") for target in targets])
print(fits[2])

# %%
# Detect
# ------
# The batch becomes one module, which follows a model to its device and into its ``state_dict``. It gives a p-value for
# each class. An image is flagged if no class accepts it, which happens to at most one normal image in twenty on
# average. With so few images to learn from, anything up to one in eight is usual.

score = pss.torch.AnomalyScore(fits)

with torch.no_grad():
    new = embed(torch.cat([normal, unusual]))
    scores = score(new).amin(dim=0).cpu()
    flagged = (score.p_value(new) <= 0.05).all(dim=0).cpu()
    peer = [torch.tensor(LedoitWolf().fit(embed(rows).cpu()).mahalanobis(new.cpu())) for rows in classes]
truth = torch.arange(len(new)) >= len(normal)
areas = [roc_auc_score(truth, ranking) for ranking in (scores, torch.stack(peer).amin(dim=0))]
print(f"ROC area {areas[0]:.3f}; with Ledoit-Wolf {areas[1]:.3f}")

figure, ax = pyplot.subplots(figsize=(7, 3.2), layout="constrained")
bins = torch.histogram(scores.log10(), 40).bin_edges
for name, chosen in [("other images of 0, 1 and 2", ~truth), ("digits 5 to 9", truth)]:
    label = f"{name}: {flagged[chosen].float().mean():.0%} flagged"
    ax.hist(scores[chosen].log10(), bins, alpha=0.7, density=True, label=label)
ax.set(xlabel="anomaly score under the nearest class, log10", ylabel="density")
ax.legend()
pyplot.show()

# %%
# To look for a bad image among the fitted ones, pass no argument. Passing them in again would be wrong, because a
# model finds the rows that it has seen ordinary.

print("the oddest of the fitted zeros is number", int(fits[0].anomaly_score().argmax()))

# %%
# What can go wrong
# -----------------
# - **The camera or the product changes.** P-values hold only for rows that come from the same source as the
#   target's. Under drift they are too small, so fit again.
# - **Several crops or frames show one object.** Pass the embeddings as a tensor, with ``groups=``.
# - **A class has fewer than 19 images.** The least p-value from n rows is 1 / (n + 1), so it accepts everything.
# - **You want to know which class an image is.** A simpler model :doc:`does that as well or better <../choosing>`.
