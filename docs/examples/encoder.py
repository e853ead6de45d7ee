"""Fit on an encoder's outputs from two loaders, and put the result back into the model: python encoder.py

The target is scikit-learn's digits 0 and 1, drawn faintly over crops of a photograph that it ships. The
background is crops alone. The photograph dominates the embeddings, and the fit finds what is left.
"""

import torch
from sklearn.datasets import load_digits, load_sample_image
from torch.utils.data import DataLoader, TensorDataset

import pss
import pss.torch

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"

photograph = torch.tensor(load_sample_image("flower.jpg").mean(axis=2) / 255, dtype=torch.float32)
crops = photograph[::2, ::2].unfold(0, 32, 4).unfold(1, 32, 4).reshape(-1, 1, 32, 32)
crops = crops[torch.randperm(len(crops))]
digits, labels = map(torch.tensor, load_digits(n_class=2, return_X_y=True))
digits = torch.nn.functional.interpolate(digits.float().reshape(-1, 1, 8, 8), 32, mode="bilinear")
images = crops[: len(digits)] + digits / 50

# Random weights stand in for a trained model.
encoder = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(1024, 512), torch.nn.GELU()).to(device).eval()


def embed(batch):
    return encoder(batch.to(device))


target = pss.Moments.from_batches(DataLoader(TensorDataset(images, labels), batch_size=64), embed)
background = pss.Moments.from_batches(DataLoader(crops[len(digits) :], batch_size=256), embed)
fit = pss.fit(target, background)
print(fit, end="\n\n")

for onto in ("shared", "contrast"):
    model = torch.nn.Sequential(encoder, pss.torch.Projection(fit, onto, components=1))
    scores = model(images.to(device))[:, 0].cpu()
    agreement = ((scores > 0) == labels).float().mean().item()
    print(f"Digits told apart by the sign of the first {onto} score: {max(agreement, 1 - agreement):.2f}")
