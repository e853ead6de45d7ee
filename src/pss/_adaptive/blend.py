"""Three estimates of the target's covariance, and their blends.

They are the joint-span estimate, nonlinear shrinkage, and the backgrounds' own spiked estimate. In the
basis of the sample eigenvectors any blend is a diagonal plus a matrix of rank r_X + r_Y.
"""

from typing import NamedTuple

from pss._adaptive.joint_span import JointSpan, joint_span
from pss._adaptive.nonlinear import shrink_spectrum
from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._estimate.alignment import unit_spikes
from pss._linalg.masks import filled, join
from pss._linalg.small import identity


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


def blended_diagonal(parts: Parts, weights: Array) -> tuple[Array, Array]:
    """Return the floor and the diagonal of each blend; `weights` is (..., blends, 3)."""
    joint, nonlinear, background = weights[..., :1], weights[..., 1:2], weights[..., 2:]
    flat = joint * parts.noise[..., None] + background * parts.background_floor[..., None]
    return flat + nonlinear * parts.floor[..., None], flat + nonlinear * parts.shrunk[..., None, :]


def blended_core(parts: Parts, weights: Array, frame: Array = None) -> Array:
    """Return the low-rank part of each blend, on the joint span's frame or spread out through `frame`."""
    xp, rotation = namespace(weights), parts.joint.rotation
    cores = [(rotation * (parts.noise * parts.joint.strengths)[..., None, :]) @ rotation.mT, parts.background]
    cores = [core if frame is None else frame @ core @ frame.mT for core in cores]
    flat = join([xp.reshape(core, (*core.shape[:-2], 1, -1)) for core in cores], axis=-2)
    mixed = weights[..., ::2] @ flat
    return xp.reshape(mixed, (*mixed.shape[:-1], *cores[0].shape[-2:]))
