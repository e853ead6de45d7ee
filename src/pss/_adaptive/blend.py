"""Blend the own and the transferred estimate, by the likelihood of held-out rows."""

from typing import NamedTuple

import numpy as np

from pss._adaptive.background_basis import BackgroundBasis
from pss._adaptive.eigenbasis import Eigenbasis
from pss._adaptive.folds import times
from pss._adaptive.leading import straightened
from pss._adaptive.transfer import Estimate, diagonal_distances, diagonal_logdet
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import identity, table
from pss._backend.lapack import linalg
from pss._backend.tracing import fused
from pss._linalg.masks import gather, join, keep_columns
from pss._linalg.small import diagonal_matrix, finite_or_zero, safe_eigh

OWN_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)
_TOLERANCE = 0.0025  # for each feature: folds train on fewer rows and cannot see drift, so they flatter a background


class Blend(NamedTuple):
    """The chosen blend, ``diag(diagonal) + L core L'`` as in `Estimate`."""

    own_weight: Array  # (..., 1)
    floor: Array  # (..., 1)
    diagonal: Array  # (..., d)
    core: Array  # (..., r, r)
    losses: Array  # (..., F, s): the negative log-likelihood of each held-out row, less a constant
    own_losses: Array  # the same for the own estimate, in units that owe nothing to a background


def choose_blend(
    own: Eigenbasis, basis: BackgroundBasis | None, alone: Estimate, transferred: Estimate, scored: Array, p: Array
) -> Blend:
    """Take the most of the own estimate that predicts nearly as well as the best, and calibrate its scale."""
    xp = namespace(scored)
    # The candidates lie on a new axis before the folds'.
    logdets, distances = alone.logdets[..., None, :, :], alone.distances[..., None, :, :]
    if basis is not None:
        between = _between(own, basis, alone, transferred, p)
        logdets = join([transferred.logdets[..., None, :, :], between[0], logdets], axis=-3, core=3)
        distances = join([transferred.distances[..., None, :, :], between[1], distances], axis=-3, core=3)
    shares, size = scored[..., None, :, :], p[..., None, None]
    scales = xp.sum(shares * distances, axis=(-2, -1), keepdims=True) / size
    losses = (logdets + own.log_units[..., None, :, :] + size * xp.log(scales) + distances / scales) / 2
    means = xp.sum(shares * losses, axis=(-2, -1))
    weights = table(np.array, p, OWN_WEIGHTS if basis is not None else OWN_WEIGHTS[-1:])
    good = means <= xp.min(means, axis=-1, keepdims=True) + _TOLERANCE * p
    chosen = xp.argmax(xp.where(good, weights, -1.0), axis=-1, keepdims=True)
    weight, scale = gather(weights, chosen), gather(scales[..., 0, 0], chosen)
    mine, theirs = scale * weight, scale * (1 - weight)
    return Blend(
        weight,
        mine * alone.floor + theirs * transferred.floor,
        mine * alone.diagonal + theirs * transferred.diagonal,
        mine[..., None] * alone.cores[..., -1, :, :] + theirs[..., None] * transferred.cores[..., -1, :, :],
        gather(xp.moveaxis(losses, -3, -1), chosen[..., None, None, :])[..., 0],
        losses[..., -1, :, :],
    )


def _between(
    own: Eigenbasis, basis: BackgroundBasis, alone: Estimate, transferred: Estimate, p: Array
) -> tuple[Array, Array]:
    """Score the proper blends by Woodbury's identity: return log determinants and distances, (..., 3, F, 1 or s)."""
    xp, weights = namespace(p), table(np.array, p, OWN_WEIGHTS[1:-1])[:, None]
    floor, diagonal = (
        weights * mine[..., None, :] + (1 - weights) * theirs[..., None, :]
        for mine, theirs in [(alone.floor, transferred.floor), (alone.diagonal, transferred.diagonal)]
    )
    mine, theirs = (estimate.cores[..., None, :-1, :, :] for estimate in (alone, transferred))
    cores = finite_or_zero(theirs + weights[..., None, None] * (mine - theirs))
    target, held = basis.target[..., None, :, :], basis.held[..., None, :, :, :]
    weighted = finite_or_zero(target / diagonal[..., None])
    capacitance = identity(cores.shape[-1], p) + cores @ (target.mT @ weighted)[..., None, :, :]
    projected = times(held, weighted).mT
    explained = xp.sum(projected * linalg("solve", capacitance, cores @ projected), axis=-2)
    plain = diagonal_distances(own._replace(lengths=own.lengths[..., None, :, :]), held**2, diagonal, floor)
    logdets = linalg("slogdet", capacitance)[1] + diagonal_logdet(diagonal, floor, p[..., None])
    return logdets[..., None], xp.maximum(plain - explained, 10 * epsilon(p) * plain)


@fused
def diagonalise(blend: Blend, basis: BackgroundBasis | None, vectors: Array) -> tuple[Array, Array]:
    """Return the blend as ``floor (I + W diag(excess) W')``: W, (..., p, k), and the falling excess."""
    xp = namespace(vectors)
    matrix = blend.core
    if basis is not None:
        matrix = diagonal_matrix(blend.diagonal - blend.floor) + basis.target @ matrix @ basis.target.mT
    excess, turn = safe_eigh(matrix / blend.floor[..., None])
    real = excess > 10 * epsilon(excess) * (1 + excess[..., :1])
    turn = keep_columns(turn, real)
    lifted = vectors @ turn if basis is None else basis.to_features(turn, vectors)
    return straightened(finite_or_zero(lifted)), xp.where(real, excess, 0.0)
