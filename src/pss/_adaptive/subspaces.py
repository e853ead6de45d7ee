"""The shared and the distinct subspaces, from a target and any number of backgrounds."""

import functools

from pss._adaptive.shared_rank import calibrated_rank, deflated_spikes
from pss._backend.arrays import Array, epsilon, namespace, widest_float
from pss._backend.constants import identity
from pss._backend.kernels import falling_eigh
from pss._backend.lapack import linalg
from pss._backend.pointwise import pointwise
from pss._backend.tracing import fused
from pss._linalg.masks import as_type, count, first, join, keep_columns, order_of
from pss._linalg.small import inverse_root, matrix_power
from pss._result.status import Caution, flag
from pss._steps.alignment import align, lie_close
from pss._steps.assembly import joint_gram, split
from pss._steps.options import Options
from pss._steps.outcome import Plan
from pss._steps.pooling import pool
from pss._steps.spectrum import Spectrum

_MOST_ROUNDING = 0.01  # of the Gram matrix, beside a typical feature's part in it


@fused
def plan_subspaces(spectra: list[Spectrum], levels: list[Array], options: Options) -> tuple[list[Array], Plan]:
    """Align each background with the target where the target's noise is white; split in the data's units."""
    xp = namespace(levels[0])
    roots = [xp.sqrt(xp.where(xp.isfinite(level), level, 1.0))[..., None] for level in levels]
    eigenvectors = _in_data_units(spectra, roots)
    gram = joint_gram(eigenvectors)
    spikes = [deflated_spikes(spectrum) for spectrum in spectra]
    offsets = [sum(vectors.shape[-1] for vectors in eigenvectors[:i]) for i in range(len(eigenvectors) + 1)]
    slots = [identity(offsets[-1], levels[0])[:, offsets[i] : offsets[i + 1]] for i in range(len(eigenvectors))]

    pooled, directions, seen, close = [], [], [], False
    for i in range(1, len(eigenvectors)):
        moved = keep_columns(spectra[i].vectors * (roots[i] / roots[0]), spikes[i].detected)
        # The symmetric root keeps each orthonormalised column closest to its own spike.
        straighten = matrix_power(moved.mT @ moved, -0.5)
        alignment = align(spectra[0].vectors.mT @ moved @ straighten, spikes[0], spikes[i])
        decision = calibrated_rank(alignment, spikes[0], spikes[i], spectra[0].p, options)
        close = close | lie_close(alignment, spikes[0], spikes[i], spectra[0].p)
        pooled.append(pool(alignment, decision, spikes[0], spikes[i], options))
        directions.append(slots[0] @ pooled[-1].on_target + slots[i] @ straighten @ pooled[-1].on_background)
        seen.append(keep_columns(alignment.left, first(decision.rank, alignment.left.shape[-1])))

    shared_rank, target_shared = pooled[0].decision.rank, pooled[0].target_shared
    if len(pooled) > 1:
        # A direction of the target that two backgrounds share counts once.
        votes = join(seen) @ join(seen).mT
        shared_rank = count(linalg("eigvalsh", votes) > 0.5)
        target_shared = order_of(xp.linalg.diagonal(votes)) < shared_rank[..., None]

    subspaces = [
        (join(directions), shared_rank),
        *((v, p.decision.rank) for v, p in zip(directions, pooled, strict=True)),
    ]
    splits = []
    for (vectors, rank), own, offset, spectrum in zip(subspaces, spikes, offsets, spectra, strict=False):
        vectors = as_type(vectors, gram)
        values, mixing = falling_eigh(vectors.mT @ gram @ vectors)
        basis = vectors @ (mixing * inverse_root(values, first(rank, values.shape[-1]))[..., None, :])
        basis = basis[..., : min(basis.shape[-1], own.live.shape[-1])]
        splits.append(split(basis, rank, gram, offset, as_type(own.debiased - 1, gram), spectrum.rank))
    cautions = flag(close & (shared_rank == 0) & (options.shared_rank is None), Caution.NEARLY_SHARED)
    for spectrum in spectra:
        half = xp.maximum(xp.floor(xp.minimum(spectrum.p, spectrum.n) / 2), 1.0)
        cautions = cautions | flag(as_type(spectrum.rank, half) >= half, Caution.NO_FLOOR)
    return eigenvectors, Plan(pooled, shared_rank, target_shared, splits, [s.debiased for s in spikes], cautions)


def _in_data_units(spectra: list[Spectrum], roots: list[Array]) -> list[Array]:
    """Return the eigenvectors times the roots of their noise levels, in the device's widest float.

    A feature on a far larger scale makes them nearly parallel. Beyond what even that float can tell apart, its
    scale is cut for all sets alike, which hardly turns a direction that it already dominates.
    """
    xp, dtype = namespace(roots[0]), widest_float(roots[0])
    largest = xp.astype(functools.reduce(xp.maximum, roots), dtype, copy=False)
    # The median, because among few features the large ones would carry any mean along with them.
    middle = (largest.shape[-2] - 1) // 2
    cut = _cut(largest, xp.sort(largest, axis=-2, stable=False)[..., middle : middle + 1, :])
    return [as_type(x.vectors, cut) * (as_type(root, cut) * cut) for x, root in zip(spectra, roots, strict=True)]


@pointwise
def _cut(roots: Array, typical: Array) -> Array:
    xp = namespace(roots)
    return xp.minimum((_MOST_ROUNDING / epsilon(roots)) ** 0.5 * typical / roots, 1.0)
