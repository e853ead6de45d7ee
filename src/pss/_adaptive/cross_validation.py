"""Choose the blend by the likelihood of rows that are held out in turn."""

import math

import numpy as np

from pss._adaptive.blend import Parts, Setting, blended_core, blended_diagonal, parts_of
from pss._backend.arrays import Array, constant, epsilon, namespace
from pss._backend.kernels import falling_eigh
from pss._backend.lapack import linalg
from pss._backend.tracing import fused
from pss._estimate.noise import refit
from pss._linalg.masks import as_type, filled, gather, join
from pss._linalg.small import column_squares, diagonal_matrix, identity

# Weights of (joint span, nonlinear shrinkage, backgrounds). The first is the spiked model itself.
_CANDIDATES = np.array(
    [
        [(1 - background) * (1 - nonlinear), (1 - background) * nonlinear, background]
        for background in (0, 1 / 8, 1 / 4, 1 / 2, 3 / 4)
        for nonlinear in (0, 1 / 2, 1)
    ]
)
_FOLDS = 5
_ENOUGH_HELD_OUT = 128
_LARGEST_FOLD = 512
_STANDARD_ERRORS = 3.0
_NEGLIGIBLE_GAIN = 1e-3
_MOST_OF_THE_GAIN = 0.75


def fold_layout(n: int) -> tuple[int, int]:
    """Return the number of folds and the rows that each holds out. Long data need few folds."""
    size = min(n // _FOLDS, _LARGEST_FOLD)
    return (min(_FOLDS, math.ceil(_ENOUGH_HELD_OUT / size)), size) if n >= 2 * _FOLDS else (0, 0)


def held_out_rows(lengths: Array) -> Array:
    """Deal the rows to the folds by length, so that their order does not matter. Returns (..., folds * size)."""
    xp, n = namespace(lengths), lengths.shape[-1]
    folds, size = fold_layout(n)
    places = ((np.arange(folds * size) + 0.5) * n / (folds * size)).astype(int).reshape(size, folds).T.ravel()
    order = xp.argsort(lengths, axis=-1)
    return gather(order, as_type(constant(places, lengths), order))


@fused
def held_out_losses(
    eigenvalues: Array, others: Array, held: Array, setting: Setting, rows: int, center: bool, width: int
) -> Array:
    """Return each blend's loss on each row of `held`, (..., folds * size, m), when its fold is left out."""
    xp = namespace(eigenvalues)
    folds, size = fold_layout(rows)
    m, n = eigenvalues.shape[-1], rows - size - center
    held = xp.reshape(held, (*held.shape[:-2], folds, size, m))
    scatter = diagonal_matrix(eigenvalues * (rows - center))[..., None, :, :] - held.mT @ held
    if center:
        mean = -xp.sum(held, axis=-2, keepdims=True) / (rows - size)
        scatter, held = scatter - (rows - size) * mean.mT * mean, held - mean
    values, turn = falling_eigh(scatter / n)
    values = xp.maximum(values, 0.0)

    others = others[..., None, :, :]
    others = join([turn.mT @ others[..., :m, :], others[..., m:, :]], axis=-2)
    held = join([held @ turn, filled(0.0, (size, others.shape[-2] - m), held)])
    rank = xp.minimum(setting.rank, min(n, m) // 2)[..., None]
    each = Setting(rank, setting.p[..., None], setting.trust[..., None], setting.background_strengths[..., None, :])
    noise = xp.maximum(refit(values[..., : min(n, m)], n, each.p, rank, None).noise, 1e-3)
    candidates = constant(_CANDIDATES, eigenvalues)
    logdets, distances = _likelihood_terms(parts_of(values, others, noise, each, n, width), candidates, held, each.p)

    # Each row is scored up to its own scale, so that one wild row cannot decide.
    p = setting.p[..., None, None]
    losses = xp.moveaxis(logdets + p[..., None] * xp.log(distances), -3, -2)
    return xp.reshape(losses, (*losses.shape[:-2], folds * size))


@fused
def choose_weights(losses: Array, scored: Array) -> Array:
    """Return the weights, (..., 3): the spiked model's, unless a blend predicts the `scored` rows clearly better."""
    xp, candidates = namespace(losses), constant(_CANDIDATES, losses)
    say = as_type(scored, losses)[..., None, :]
    judges = xp.maximum(xp.sum(say, axis=-1, keepdims=True), 2.0)
    gains = losses[..., :1, :] - losses
    gain = xp.sum(say * gains, axis=-1, keepdims=True) / judges
    error = xp.sqrt(xp.sum(say * (gains - gain) ** 2, axis=-1, keepdims=True) / (judges * (judges - 1)))
    gain, error = gain[..., 0], error[..., 0]
    # With no spikes several blends are one matrix up to scale, and their gains are rounding of a steady sign.
    rounding = _NEGLIGIBLE_GAIN + 10 * epsilon(losses) * xp.mean(xp.abs(losses[..., 0, :]), axis=-1, keepdims=True)
    clear = xp.any(gain > _STANDARD_ERRORS * error + rounding, axis=-1)
    # Folds flatter the backgrounds: they train on fewer rows, and cannot see drift. Borrow no more than is needed.
    borrowed = candidates[:, 2]
    enough = gain >= _MOST_OF_THE_GAIN * xp.max(gain, axis=-1, keepdims=True)
    least = xp.min(xp.where(enough, borrowed, 1.0), axis=-1, keepdims=True)
    best = xp.argmax(xp.where(borrowed == least, gain, -xp.inf), axis=-1)
    return gather(candidates.mT, xp.where(clear, best, 0)[..., None, None])[..., 0]


def _likelihood_terms(parts: Parts, candidates: Array, held: Array, p: Array) -> tuple[Array, Array]:
    """Return each blend's log determinant, (..., blends, 1), and the held-out rows' squared distances."""
    xp, (side, rank) = namespace(held), parts.joint.frame.shape[-2:]
    floor, diagonal = blended_diagonal(parts, candidates)
    dense_is_cheaper = (side + held.shape[-2]) ** 3 < 6 * side * rank**2 + 10 * rank**3
    terms = _dense_terms if dense_is_cheaper else _low_rank_terms
    logdet, distances = terms(parts, candidates, diagonal, held[..., None, :, :])
    logdet = logdet + xp.sum(xp.log(diagonal) - xp.log(floor), axis=-1) + p[..., None] * xp.log(floor[..., 0])
    return logdet[..., None], xp.maximum(distances, 1e-6)


def _low_rank_terms(parts: Parts, candidates: Array, diagonal: Array, held: Array) -> tuple[Array, Array]:
    """Use the Woodbury identity. The determinant is relative to that of the diagonal."""
    xp, core = namespace(held), blended_core(parts, candidates)
    frame, inverse = parts.joint.frame[..., None, :, :], 1 / diagonal[..., None]
    weighted = frame * inverse
    capacitance = identity(core.shape[-1], core) + core @ (frame.mT @ weighted)
    projected = (held @ weighted).mT
    explained = xp.sum(projected * linalg("solve", capacitance, core @ projected), axis=-2)
    return linalg("slogdet", capacitance)[1], (held**2 @ inverse)[..., 0] - explained


def _dense_terms(parts: Parts, candidates: Array, diagonal: Array, held: Array) -> tuple[Array, Array]:
    """Factor each blend bordered by the rows: the standard has no triangular solve, and this does one."""
    xp, (size, side) = namespace(held), held.shape[-2:]
    matrix = blended_core(parts, candidates, parts.joint.frame)
    rounding = 10 * epsilon(held) * xp.sum(xp.linalg.diagonal(matrix), axis=-1, keepdims=True)
    matrix += diagonal_matrix(diagonal + rounding)
    # Any corner that keeps the whole positive definite will do.
    bound = 1 + 2 * xp.sum(held**2 / diagonal[..., None, :], axis=(-2, -1), keepdims=True)
    factor = linalg("cholesky", join([join([matrix, held.mT]), join([held, bound * identity(size, held)])], axis=-2))
    logdet = xp.sum(2 * xp.log(xp.linalg.diagonal(factor)[..., :side]) - xp.log(diagonal), axis=-1)
    return logdet, column_squares(factor[..., side:, :side].mT)
