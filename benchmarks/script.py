"""The baselines: what a careful user would write by hand, in NumPy, Torch or JAX, with no library."""

import array_api_compat as compat
import numpy as np

from tests.methods.paper.oracle import bulk_quantiles, debias, phi


def on_gpu(x):
    return getattr(x, "is_cuda", False)


def to_host(x):
    return np.asarray(x.cpu() if on_gpu(x) else x)


def long_array(x):
    """An array of length p stays on a GPU. On a CPU it goes to NumPy, which is the fastest there."""
    return x if on_gpu(x) else np.asarray(x)


def beside(small, x):
    return x.new_tensor(small.copy()) if on_gpu(x) else small


def joined(*blocks):
    return compat.array_namespace(*blocks).concat(blocks, axis=1)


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
    values, (numbers, quantiles), c = to_host(values), bulk_quantiles(n, p), p / n
    noise = quantiles @ values[numbers - 1] / (quantiles @ quantiles)
    edge = (1 + c**0.5) ** 2 + 0.4501 * n ** (-2 / 3) * c ** (-1 / 6) * (1 + c**0.5) ** (4 / 3)
    rank = int(np.sum(values > noise * edge))
    if x.shape[0] < p:
        vectors = long_array((vectors[:, :rank].T @ x).T) / beside(np.sqrt(n * values[:rank]), x)
    sample = values[:rank] / noise
    return long_array(vectors[:, :rank]), sample, phi(debias(sample, c), c), noise


def script(x, y, center=True, decompose=decompose):
    """Return the target's covariance as (noise, basis, strengths). The small algebra is NumPy's, the fastest."""
    (q, sample, phi_x, noise), (u, _, phi_y, _) = (spikes(*decompose(a, center), center) for a in (x, y))
    left, cosines, right = np.linalg.svd(to_host(q.T @ u), full_matrices=False)
    sets, seen = ([len(phi_x) - 1], [len(phi_y) - 1]), []
    while sets not in seen and sets[0]:
        seen.append(sets)
        rank = int(np.sum(cosines >= phi_x[max(sets[0])] * phi_y[max(sets[1])]))
        scores = (v[:, :rank] ** 2 @ (1 + cosines[:rank]) for v in (left, right.T))
        sets = tuple(sorted(np.argsort(-score)[:rank].tolist()) for score in scores)
    a, b = phi_x[sets[0]] ** 2, phi_y[sets[1]] ** 2
    alpha = 0.5 + (a.sum() - b.sum()) / (2 * (rank - a @ b)) if rank else 0.5
    weighted = joined(float(alpha) ** 0.5 * q, float(1 - alpha) ** 0.5 * u)
    shared = _leading_factor(weighted, rank)[0]
    factor = q * beside(np.sqrt(sample - 1), q)
    inside = shared @ (shared.T @ factor)
    parts = _leading_factor(inside, rank), _leading_factor(factor - inside, len(sample) - rank)
    return noise, joined(*(part[0] for part in parts)), np.concatenate([part[1] for part in parts])


def _leading_factor(factor, rank):
    values, vectors = np.linalg.eigh(to_host(factor.T @ factor))
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    return factor @ beside(vectors / np.sqrt(values), factor), values


def ridge_script(targets):
    """What a Torch user would write: a covariance, a ridge and a Cholesky factor for each member."""
    centred = targets - targets.mean(dim=-2, keepdim=True)
    covariances = centred.mT @ centred / (targets.shape[-2] - 1)
    variances = covariances.diagonal(dim1=-2, dim2=-1)
    variances += 0.1 * variances.mean(dim=-1, keepdim=True)
    return compat.array_namespace(targets).linalg.cholesky(covariances)


def loop(design, reps, seed=0):
    """A plain Monte Carlo loop: draw, fit with the script, and take the error in factored form."""
    return _loop(design, reps, np.random.default_rng(seed).standard_normal)


def torch_loop(design, reps, like):
    """The same loop, drawing on the device of a tensor and in its type."""
    import torch

    generator = torch.Generator(like.device).manual_seed(0)
    return _loop(design, reps, lambda shape: like.new_empty(shape).normal_(generator=generator))


def _loop(design, reps, normal):
    own, other, shared = len(design.target_spikes), len(design.background_spikes), design.shared_rank
    errors = []
    for _ in range(reps):
        directions = normal((design.p, own + other - shared))
        xp = compat.array_namespace(directions)
        axes, turn = xp.linalg.qr(directions)[0], xp.linalg.qr(normal((shared, shared)))[0]
        q, u = axes[:, :own], joined(axes[:, :shared] @ turn, axes[:, own:])
        data = []
        for n, basis, values in [
            (design.n_target, q, design.target_spikes),
            (design.n_background, u, design.background_spikes),
        ]:
            rows = normal((n, design.p))
            stretch = xp.asarray(np.sqrt(values) - 1, dtype=rows.dtype, device=compat.device(rows))
            data.append(rows + (rows @ basis * stretch) @ basis.T)
        noise, basis, strengths = script(*data, center=False)
        both = joined(basis, long_array(q))
        weights = np.concatenate([noise * strengths, 1 - np.array(design.target_spikes)])
        low_rank = weights @ to_host(both.T @ both) ** 2 @ weights
        errors.append(np.sqrt(design.p * (noise - 1) ** 2 + 2 * (noise - 1) * weights.sum() + low_rank))
    return np.array(errors)
