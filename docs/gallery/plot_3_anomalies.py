"""
Anomalies on a pretrained encoder
=================================

Learn what a handwritten 4 looks like from 60 images, through a pretrained ResNet-50 with 2,048 features. The
digits 0 to 3 are the background, and 5 to 9, which the fit never sees, are the anomalies. The digits and their
labels are those of Alpaydin and Kaynak, as scikit-learn ships them; the model comes from the Hugging Face hub.
"""

import torch
from matplotlib import pyplot
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader
from transformers import AutoModel, logging

import pss
import pss.torch

device = "cuda" if torch.cuda.is_available() else "cpu"
logging.set_verbosity_error()  # it would report the classifier, which is not used
logging.disable_progress_bar()
resnet = AutoModel.from_pretrained("microsoft/resnet-50").to(device).eval()

images, digits = map(torch.tensor, load_digits(return_X_y=True))
order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
images, digits = images[order].float().reshape(-1, 1, 8, 8) / 8 - 1, digits[order]
normal, others, unusual = images[digits == 4], images[digits < 4][:400], images[digits > 4][:150]


def encode(batch):
    large = torch.nn.functional.interpolate(batch.to(device), 64, mode="bilinear")
    return resnet(large.expand(-1, 3, -1, -1))


# %%
# ``Moments.from_batches`` runs the encoder without gradients, and finds the pooled features in its output.

target, background = (pss.Moments.from_batches(DataLoader(rows, 64), encode) for rows in (normal[:60], others))
fit = pss.fit(target, background, method="adaptive")
print(fit)

# %%
# The module goes wherever the encoder does. A p-value of 0.05 or less flags one normal image in twenty
# on average; with 60 to learn from, anything up to one in eight is to be expected.

detector = pss.torch.AnomalyScore(fit)
with torch.no_grad():
    train, fours, anomalies = (encode(rows).pooler_output.flatten(1) for rows in (normal[:60], normal[60:], unusual))
rows, truth = torch.cat([fours, anomalies]), [0] * len(fours) + [1] * len(anomalies)
peer = LedoitWolf().fit(train.cpu()).mahalanobis(rows.cpu())
print(f"ROC area {roc_auc_score(truth, detector(rows).cpu()):.3f}; with Ledoit-Wolf {roc_auc_score(truth, peer):.3f}")

figure, ax = pyplot.subplots(figsize=(7, 3.2), layout="constrained")
bins = torch.histogram(detector(rows).log10().cpu(), 40).bin_edges
for name, features in [("other images of a 4", fours), ("digits 5 to 9", anomalies)]:
    flagged = (detector.p_value(features) <= 0.05).float().mean()
    ax.hist(detector(features).log10().cpu(), bins, alpha=0.7, label=f"{name}: {flagged:.0%} flagged")
ax.set(xlabel="anomaly score, log10", ylabel="images")
ax.legend()
pyplot.show()
