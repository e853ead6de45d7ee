"""Blend three estimates of the target's covariance, with weights chosen on held-out rows.

They are the joint-span estimate, nonlinear shrinkage, and the backgrounds' own spiked estimate. In the
basis of the sample eigenvectors any blend is a diagonal plus a matrix of rank r_X + r_Y.
"""

import math
from typing import NamedTuple

import numpy as np

from pss._adaptive.joint_span import JointSpan, joint_span
from pss._adaptive.nonlinear import shrink_spectrum
from pss._backend.arrays import Array, constant, namespace
from pss._backend.kernels import falling_eigh
from pss._backend.tracing import fused
from pss._estimate.alignment import unit_spikes
from pss._estimate.noise import refit
from pss._linalg.masks import as_type, filled, gather, join
from pss._linalg.small import diagonal_matrix, identity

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
_MOST_OF_THE_GAIN = 0.75


class Setting(NamedTuple):
    """What every fold shares. Each array has a trailing batch axis of length 1 for the folds."""

    rank: Array
    p: Array
    trust: Array
    background_strengths: Array  # (..., r_Y), for the columns of `others`


class Parts(NamedTuple):
    """The three estimates, in a frame that starts with the sample eigenvectors."""

    joint: JointSpan
    noise: Array  # (..., 1): the joint-span estimate's floor
    shrunk: Array  # (..., side): the diagonal of nonlinear shrinkage
    floor: Array  # (..., 1): its value outside the frame
    background: Array  # (..., k, k), on `joint.frame`
    background_floor: Array  # (..., 1)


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
def parts_of(eigenvalues: Array, others: Array, noise: Array, setting: Setting, n: int, width: int) -> Parts:
    """Build the three estimates from sample eigenvalues, (..., m), and the backgrounds' vectors."""
    xp = namespace(eigenvalues)
    side, p, noise = others.shape[-2], setting.p[..., None], noise[..., None]
    outside = filled(1.0, (side - eigenvalues.shape[-1],), eigenvalues)
    sample = join([eigenvalues / noise, 0 * outside], core=1)
    spikes = unit_spikes(sample[..., :width], setting.rank, n, setting.p)
    own = identity(side, eigenvalues)[:, :width]
    joint = joint_span(own, spikes, others, lambda v: v.mT @ (sample[..., None] * v), setting.trust)

    shrunk, floor = shrink_spectrum(eigenvalues, n, setting.p)
    placed = joint.frame.mT @ others
    background = (placed * setting.background_strengths[..., None, :]) @ placed.mT
    # The backgrounds lend their shape. The total variance is the target's own.
    total = p + xp.sum(setting.background_strengths, axis=-1, keepdims=True)
    level = xp.sum(eigenvalues, axis=-1, keepdims=True) / total
    return Parts(joint, noise, join([shrunk, floor * outside], core=1), floor, level[..., None] * background, level)


def mixture(parts: Parts, weights: Array) -> tuple[Array, Array, Array]:
    """Return the floor, diagonal and low-rank core of each blend; `weights` is (..., blends, 3)."""
    joint, nonlinear, background = weights[..., :1], weights[..., 1:2], weights[..., 2:]
    flat = joint * parts.noise[..., None] + background * parts.background_floor[..., None]
    rotation = parts.joint.rotation
    spiked = (rotation * (parts.noise * parts.joint.strengths)[..., None, :]) @ rotation.mT
    core = joint[..., None] * spiked[..., None, :, :] + background[..., None] * parts.background[..., None, :, :]
    return flat + nonlinear * parts.floor[..., None], flat + nonlinear * parts.shrunk[..., None, :], core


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
    rank = xp.broadcast_to(xp.minimum(setting.rank, min(n, m) // 2)[..., None], values.shape[:-1])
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
    clear = xp.any(gain > _STANDARD_ERRORS * error, axis=-1)
    # Folds flatter the backgrounds: they train on fewer rows, and cannot see drift. Borrow no more than is needed.
    borrowed = candidates[:, 2]
    enough = gain >= _MOST_OF_THE_GAIN * xp.max(gain, axis=-1, keepdims=True)
    least = xp.min(xp.where(enough, borrowed, 1.0), axis=-1, keepdims=True)
    best = xp.argmax(xp.where(borrowed == least, gain, -xp.inf), axis=-1)
    return gather(candidates.mT, xp.where(clear, best, 0)[..., None, None])[..., 0]


def _likelihood_terms(parts: Parts, candidates: Array, held: Array, p: Array) -> tuple[Array, Array]:
    """Return each blend's log determinant, (..., blends, 1), and the held-out rows' squared distances."""
    xp = namespace(held)
    floor, diagonal, core = mixture(parts, candidates)
    frame, held = parts.joint.frame[..., None, :, :], held[..., None, :, :]
    weighted = frame / diagonal[..., None]
    capacitance = identity(core.shape[-1], core) + core @ (frame.mT @ weighted)
    logdet = xp.sum(xp.log(diagonal / floor), axis=-1, keepdims=True) + p[..., None, None] * xp.log(floor)
    projected = (held @ weighted).mT
    explained = xp.sum(projected * xp.linalg.solve(capacitance, core @ projected), axis=-2)
    distances = (held**2 @ (1 / diagonal)[..., None])[..., 0] - explained
    return logdet + xp.linalg.slogdet(capacitance)[1][..., None], xp.maximum(distances, 1e-6)
