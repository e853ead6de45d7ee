"""Two uses in which a ridge is the rival to beat: a few-shot classifier, and PaDiM's model for each patch."""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch.nn.functional import interpolate
from transformers import AutoModel

import pss
from benchmarks.protocols import arrays, table


@torch.no_grad()
def feature_maps(images, side):
    """Return the maps of the four stages of a pretrained ResNet-18, for grey images of shape (n, height, width)."""
    encoder = AutoModel.from_pretrained("microsoft/resnet-18")
    images = torch.tensor((images - images.mean()) / images.std()).float()[:, None]
    return encoder(interpolate(images, side, mode="bilinear").expand(-1, 3, -1, -1), output_hidden_states=True)[2][1:]


def _blended_log_prob(own, pooled, rows):
    """Half the class's covariance and half the pooled one, with a tenth of the mean variance as a ridge."""
    matrix = (np.cov(own.T) + pooled) / 2 + 0.1 * np.trace(pooled) / len(pooled) * np.eye(len(pooled))
    centred = rows - own.mean(axis=0)
    return -np.sum(centred.T * np.linalg.solve(matrix, centred.T), axis=0) - np.linalg.slogdet(matrix)[1]


def _accuracies(rows, labels, rng):
    names = np.unique(labels)
    sizes = rng.permutation(np.geomspace(5, 40, len(names)).astype(int))
    chosen = [
        rng.choice(np.flatnonzero(labels == name), n, replace=False) for name, n in zip(names, sizes, strict=True)
    ]
    new = np.setdiff1d(np.arange(len(rows)), np.concatenate(chosen))
    centred = [rows[own] - rows[own].mean(axis=0) for own in chosen]
    ours = pss.stack(
        pss.estimate_covariance(rows[own], np.vstack(centred[:i] + centred[i + 1 :]), method="adaptive")
        for i, own in enumerate(chosen)
    )
    pooled = np.cov(np.vstack(centred).T)
    blended = [_blended_log_prob(rows[own], pooled, rows[new]) for own in chosen]
    return [np.mean(names[np.argmax(score, axis=0)] == labels[new]) for score in (ours.log_prob(rows[new]), blended)]


def few_shot(folder, repeats=5):
    """Classes of 5 to 40 rows. Each has the others, centred by class, as its background."""
    digits = load_digits()
    embeddings = feature_maps(digits.images, 64)[-1].mean(dim=(-2, -1)).double().numpy()
    gas, gases = arrays(folder / "problems", "gas", "target", "labels")
    sets = {
        "digits, pixels": (digits.data, digits.target),
        "digits, ResNet-18": (embeddings, digits.target),
        "gas, standardised": ((gas - gas.mean(axis=0)) / gas.std(axis=0), gases),
    }
    rows = []
    for name, (x, labels) in sets.items():
        runs = [_accuracies(x, labels, np.random.default_rng(seed)) for seed in range(repeats)]
        rows.append([name, *(f"{accuracy:.1%}" for accuracy in np.mean(runs, axis=0))])
    table(["few-shot accuracy", "log_prob of each class", "blend with a ridge"], rows)


def padim(folder, normal=30):
    """Grass is normal, and grass with a digit on it is not. An image scores as its most distant patch."""
    with_digits, grass = arrays(folder, "mnist_on_grass", "target", "background")
    maps = feature_maps(np.vstack([grass[: normal + 200], with_digits[:200]]).reshape(-1, 28, 28), 64)[:3]
    patches = torch.cat([interpolate(one, 8) for one in maps], dim=1).flatten(2).permute(2, 0, 1).double()
    train, new, p = patches[:, :normal], patches[:, normal:], patches.shape[-1]
    ours = pss.estimate_covariance(train, method="adaptive")
    centred = train - train.mean(dim=1, keepdim=True)
    factor = torch.linalg.cholesky(centred.mT @ centred / (normal - 1) + 0.01 * torch.eye(p))
    white = torch.linalg.solve_triangular(factor, (new - train.mean(dim=1, keepdim=True)).mT, upper=False)
    results = {
        "adaptive, with no background": (ours.mahalanobis(new), p * (ours.basis.shape[-1] + 2)),
        "a ridge of 0.01": (white.square().sum(dim=1), p * (p + 1)),
    }
    rows = (
        [name, f"{roc_auc_score(np.arange(400) >= 200, distances.max(dim=0).values):.3f}", f"{numbers:,}"]
        for name, (distances, numbers) in results.items()
    )
    table(["PaDiM", "ROC area", "numbers kept for each patch"], rows)


def main(folder):
    few_shot(folder)
    padim(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
