"""The paper's estimator, transcribed literally with p x p matrices. It shares no code with the package."""

import functools
from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq


def marchenko_pastur_cdf(x, g):
    a, b, root = (1 - g**0.5) ** 2, (1 + g**0.5) ** 2, g**0.5
    first = (1 + g) * np.arcsin(np.clip((x - 1 - g) / (2 * root), -1, 1))
    second = (1 - g) * np.arcsin(np.clip(((1 + g) * x - (1 - g) ** 2) / (2 * x * root), -1, 1))
    return 0.5 + (np.sqrt(max((b - x) * (x - a), 0)) + first - second) / (2 * np.pi * g)


@functools.cache
def bulk_quantiles(n, p):
    m, big = min(n, p), max(n, p)
    g = m / big
    numbers = np.arange(max(1, m // 5), 4 * m // 5 + 1)
    a, b = max((1 - g**0.5) ** 2, 1e-14), (1 + g**0.5) ** 2
    roots = [brentq(lambda x, k=k: marchenko_pastur_cdf(x, g) - 1 + k / m, a, b, xtol=1e-15) for k in numbers]
    return numbers, big / n * np.array(roots)


def bema0(values, n, p, noise=None):
    numbers, q = bulk_quantiles(n, p)
    noise = q @ values[numbers - 1] / (q @ q) if noise is None else noise
    big, g = max(n, p), min(n, p) / max(n, p)
    edge = (1 + g**0.5) ** 2 + 0.4501 * big ** (-2 / 3) * g ** (-1 / 6) * (1 + g**0.5) ** (4 / 3)
    return int(np.sum(values > noise * big / n * edge)), noise


def phi(spike, c):
    return np.sqrt((1 - c / (spike - 1) ** 2) / (1 + c / (spike - 1)))


def debias(value, c):
    return (value + 1 - c + np.sqrt((value + 1 - c) ** 2 - 4 * value)) / 2


def leading(matrix, k):
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:k], vectors[:, ::-1][:, :k]


def projection(matrix, k):
    vectors = leading(matrix, k)[1]
    return vectors @ vectors.T


def one_set(x, center, rank, noise):
    n, p = len(x) - center, x.shape[1]
    x = x - x.mean(axis=0) * center
    values, vectors = leading(x.T @ x / n, min(n, p))
    found, noise = bema0(values, n, p, noise)
    rank = found if rank is None else rank
    sample, vectors = values[:rank] / noise, vectors[:, :rank]
    spikes = debias(sample, p / n)
    return SimpleNamespace(
        n=n, rank=rank, noise=noise, sample=sample, spikes=spikes, phi=phi(spikes, p / n), vectors=vectors
    )


def index_set(pooled, vectors, rank):
    # |P q q'|_F = |P q|
    return sorted(np.argsort(-np.linalg.norm(pooled @ vectors, axis=0))[:rank].tolist())


def plug_in(side, shared, shared_rank, spikes):
    eye = np.eye(len(shared))
    spiked = side.vectors @ np.diag((side.sample if spikes == "sample" else side.spikes) - 1) @ side.vectors.T
    values, distinct = leading((eye - shared) @ spiked @ (eye - shared), side.rank - shared_rank)
    return side.noise * (shared @ spiked @ shared + distinct @ np.diag(values) @ distinct.T + eye), distinct


def fit(x, y, center=True, ranks=(None, None), noise=(None, None), shared_rank=None, alpha=None, **options):
    X, Y = one_set(x, center, ranks[0], noise[0]), one_set(y, center, ranks[1], noise[1])
    margin = options.get("margin", 0.0)
    margin = (X.n + Y.n) ** -0.5 if margin == "root_n" else margin
    P_X, P_Y = X.vectors @ X.vectors.T, Y.vectors @ Y.vectors.T
    cosines = np.linalg.svd(X.vectors.T @ Y.vectors, compute_uv=False) if X.rank and Y.rank else np.zeros(0)

    rank, psi, seen, cutoff = 0, ([X.rank - 1], [Y.rank - 1]), [], 0.0
    while len(cosines) and psi not in seen and psi[0]:
        seen.append(psi)
        cutoff = X.phi[max(psi[0])] * Y.phi[max(psi[1])] - margin
        rank = int(np.sum(cosines >= cutoff)) if shared_rank is None else shared_rank
        total = projection(P_X + P_Y, rank)
        psi = index_set(total, X.vectors, rank), index_set(total, Y.vectors, rank)
    psi = psi if rank else ([], [])

    if alpha is None:
        a, b = X.phi[psi[0]] ** 2, Y.phi[psi[1]] ** 2
        alpha = 0.5 + (a.sum() - b.sum()) / (2 * (rank - a @ b)) if rank else 0.5
    shared = projection(alpha * P_X + (1 - alpha) * P_Y, rank)
    covariance, distinct = plug_in(X, shared, rank, options.get("spikes", "sample"))
    background_covariance, background_distinct = plug_in(Y, shared, rank, options.get("spikes", "sample"))
    return SimpleNamespace(
        target=X,
        background=Y,
        cosines=cosines,
        cutoff=cutoff,
        shared_rank=rank,
        index_sets=psi,
        converged=not rank or psi == seen[-1],
        alpha=alpha,
        shared=shared,
        distinct=distinct,
        background_distinct=background_distinct,
        covariance=covariance,
        background_covariance=background_covariance,
    )
