"""The baselines: what a careful user would write by hand, in NumPy, Torch or JAX, with no library."""

import array_api_compat as compat
import numpy as np

from tests.oracle import bulk_quantiles, debias, phi


def floor(x, y):
    """The two Gram products alone, on the smaller side."""
    return [a @ a.mT if a.shape[-2] < a.shape[-1] else a.mT @ a for a in (x, y)]


def decompose(x, center=True):
    """The part that depends on p: centre, form the small Gram matrix, decompose it fully."""
    xp, (rows, p) = compat.array_namespace(x), x.shape
    x = x - xp.mean(x, axis=0) if center else x
    values, vectors = xp.linalg.eigh((x @ x.T if rows < p else x.T @ x) / (rows - center))
    return x, xp.flip(values, axis=0), xp.flip(vectors, axis=1)


def spikes(x, values, vectors, center):
    n, p = x.shape[0] - center, x.shape[1]
    values, (numbers, quantiles), c = np.asarray(values), bulk_quantiles(n, p), p / n
    noise = quantiles @ values[numbers - 1] / (quantiles @ quantiles)
    edge = (1 + c**0.5) ** 2 + 0.4501 * n ** (-2 / 3) * c ** (-1 / 6) * (1 + c**0.5) ** (4 / 3)
    rank = int(np.sum(values > noise * edge))
    if x.shape[0] < p:
        vectors = np.asarray((vectors[:, :rank].T @ x).T) / np.sqrt(n * values[:rank])
    sample = values[:rank] / noise
    return np.asarray(vectors[:, :rank]), sample, phi(debias(sample, c), c), noise


def script(x, y, center=True, decompose=decompose):
    """Return the target's covariance as (noise, basis, strengths). The small algebra is NumPy's, the fastest."""
    (q, sample, phi_x, noise), (u, _, phi_y, _) = (spikes(*decompose(a, center), center) for a in (x, y))
    left, cosines, right = np.linalg.svd(q.T @ u, full_matrices=False)
    sets, seen = ([len(phi_x) - 1], [len(phi_y) - 1]), []
    while sets not in seen and sets[0]:
        seen.append(sets)
        rank = int(np.sum(cosines >= phi_x[max(sets[0])] * phi_y[max(sets[1])]))
        scores = (v[:, :rank] ** 2 @ (1 + cosines[:rank]) for v in (left, right.T))
        sets = tuple(sorted(np.argsort(-score)[:rank].tolist()) for score in scores)
    a, b = phi_x[sets[0]] ** 2, phi_y[sets[1]] ** 2
    alpha = 0.5 + (a.sum() - b.sum()) / (2 * (rank - a @ b)) if rank else 0.5
    weighted = np.hstack([alpha**0.5 * q, (1 - alpha) ** 0.5 * u])
    shared = _leading_factor(weighted, rank)[0]
    factor = q * np.sqrt(sample - 1)
    inside = shared @ (shared.T @ factor)
    parts = _leading_factor(inside, rank), _leading_factor(factor - inside, len(sample) - rank)
    return noise, np.hstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _leading_factor(factor, rank):
    values, vectors = np.linalg.eigh(factor.T @ factor)
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    return factor @ (vectors / np.sqrt(values)), values


def loop(design, reps, seed=0):
    """A plain Monte Carlo loop: draw, fit with the script, and take the error in factored form."""
    rng, errors = np.random.default_rng(seed), []
    own, other, shared = len(design.target_spikes), len(design.background_spikes), design.shared_rank
    for _ in range(reps):
        axes = np.linalg.qr(rng.standard_normal((design.p, own + other - shared)))[0]
        turn = np.linalg.qr(rng.standard_normal((shared, shared)))[0]
        q, u = axes[:, :own], np.hstack([axes[:, :shared] @ turn, axes[:, own:]])
        data = []
        for n, basis, values in [
            (design.n_target, q, design.target_spikes),
            (design.n_background, u, design.background_spikes),
        ]:
            rows = rng.standard_normal((n, design.p))
            data.append(rows + (rows @ basis * (np.sqrt(values) - 1)) @ basis.T)
        noise, basis, strengths = script(*data, center=False)
        both = np.hstack([basis, q])
        weights = np.concatenate([noise * strengths, 1 - np.array(design.target_spikes)])
        low_rank = weights @ (both.T @ both) ** 2 @ weights
        errors.append(np.sqrt(design.p * (noise - 1) ** 2 + 2 * (noise - 1) * weights.sum() + low_rank))
    return np.array(errors)
