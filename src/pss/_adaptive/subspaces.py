"""The shared rank, from a bar for each cosine that is calibrated to its sampling error, and the subspaces."""

import functools
import itertools

from pss._adaptive import constants
from pss._adaptive.features import quantiles
from pss._backend.arrays import Array, epsilon, namespace, widest_float
from pss._backend.constants import identity, positions
from pss._backend.tracing import fused
from pss._eigen.routes import eigh
from pss._eigen.small import matrix_power
from pss._linalg.columns import column_squares, inverse_root
from pss._linalg.masks import as_type, count, first, gather, join, keep_columns, order_of, pick
from pss._result.status import Caution, flag
from pss._steps.assembly import Split, joint_gram, split
from pss._steps.options import Options
from pss._steps.outcome import Plan
from pss._steps.sharing import Alignment, SharedRank, align, lie_close, pool
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import Spikes, debiased
from pss._theory import spikes as theory
from pss._theory.pooling import chance_cosine


@fused
def plan_subspaces(spectra: list[Spectrum], levels: list[Array], options: Options) -> tuple[list[Array], Plan]:
    """Align each background with the target where the target's noise is white, and split in the data's units.

    Both lists start with the target's entry. Also return the eigenvectors that the plan's coefficients refer to.
    """
    xp, target = namespace(levels[0]), spectra[0]
    # The median, because a feature on a far larger scale would carry any mean along with it.
    roots = [xp.sqrt(level / quantiles(level, level > 0, 0.5)[0])[..., None] for level in levels]
    eigenvectors = _in_data_units(spectra, roots)
    gram = joint_gram(eigenvectors)
    spikes = [deflated_spikes(spectrum) for spectrum in spectra]
    offsets = [0, *itertools.accumulate(vectors.shape[-1] for vectors in eigenvectors)]
    slots = [identity(offsets[-1], levels[0])[:, start:stop] for start, stop in itertools.pairwise(offsets)]

    pooled, directions, principal, close = [], [], [], False
    for i in range(1, len(spectra)):
        moved = keep_columns(spectra[i].vectors * (roots[i] / roots[0]), spikes[i].detected)
        # The symmetric root keeps each orthonormalised column closest to its own spike.
        straighten = matrix_power(moved.mT @ moved, -0.5)
        alignment = align(target.vectors.mT @ moved @ straighten, spikes[0], spikes[i])
        decision = calibrated_rank(alignment, spikes[0], spikes[i], target.p, options)
        close = close | lie_close(alignment, spikes[0], spikes[i], target.p)
        pooled.append(pool(alignment, decision, spikes[0], spikes[i], options))
        directions.append(slots[0] @ pooled[-1].on_target + slots[i] @ straighten @ pooled[-1].on_background)
        principal.append(keep_columns(alignment.left, first(decision.rank, alignment.left.shape[-1])))

    shared_rank, target_shared = pooled[0].decision.rank, pooled[0].target_shared
    if len(pooled) > 1:
        # A direction of the target that two backgrounds share counts once.
        votes = join(principal) @ join(principal).mT
        shared_rank = count(eigh(votes)[0] > 0.5)
        target_shared = order_of(xp.linalg.diagonal(votes)) < shared_rank[..., None]

    def orthonormal(vectors: Array, rank: Array) -> Array:
        vectors = as_type(vectors, gram)
        values, mixing = eigh(vectors.mT @ gram @ vectors)
        return vectors @ (mixing * inverse_root(values, first(rank, values.shape[-1]))[..., None, :])

    ranks = [shared_rank, *(one.decision.rank for one in pooled)]
    bases = [orthonormal(vectors, rank) for vectors, rank in zip(directions, ranks[1:], strict=True)]
    bases.insert(0, bases[0] if len(bases) == 1 else orthonormal(join(directions), shared_rank))
    splits: list[Split] = []
    for i, (basis, rank) in enumerate(zip(bases, ranks, strict=True)):
        strengths = as_type(spikes[i].debiased - 1, gram)
        basis = basis[..., : min(basis.shape[-1], strengths.shape[-1])]
        splits.append(split(basis, rank, gram, offset=offsets[i], strengths=strengths, rank=spectra[i].rank))

    # Uneven noise levels can change the order of the spikes, and their marks follow them.
    sizes = [_spike_variances(*one) for one in zip(spectra, spikes, levels, strict=True)]
    orders = [xp.argsort(-size, axis=-1, stable=True) for size in sizes]
    return eigenvectors, Plan(
        pooled=[
            one._replace(background_shared=gather(one.background_shared, order))
            for one, order in zip(pooled, orders[1:], strict=True)
        ],
        shared_rank=shared_rank,
        target_shared=gather(target_shared, orders[0]),
        splits=splits,
        spikes=[gather(size, order) for size, order in zip(sizes, orders, strict=True)],
        cautions=flag(close & (shared_rank == 0) & (options.shared_rank is None), Caution.NEARLY_SHARED),
    )


def _spike_variances(spectrum: Spectrum, spikes: Spikes, levels: Array) -> Array:
    """Return the variance that each spike carries in the data's units: its size times the noise where it lies.

    The part of a sample eigenvector that is error lies on all features alike, and is taken off.
    """
    xp, seen = namespace(levels), (levels[..., None, :] @ spectrum.vectors**2)[..., 0, :]
    error = spikes.squared_sines * xp.mean(levels, axis=-1, keepdims=True)
    level = xp.where(spikes.detected, (seen - error) / (1 - spikes.squared_sines), seen)
    level = xp.minimum(xp.maximum(level, seen / 2), 2 * seen)  # the correction is itself noisy
    return spikes.debiased * spectrum.noise[..., None] * level


def deflated_spikes(spectrum: Spectrum) -> Spikes:
    """Debias spike j against the (n - j) x (p - j) noise that the j larger ones leave, as the noise refit does."""
    xp, width, n = namespace(spectrum.noise), spectrum.vectors.shape[-1], spectrum.n[..., None]
    larger = as_type(positions(width, n), n)
    rows, columns = xp.maximum(n - larger, 1.0), xp.maximum(spectrum.p[..., None] - larger, 1.0)
    sample = spectrum.eigenvalues[..., :width] / spectrum.noise[..., None] * (n / rows)
    return debiased(sample, spectrum.rank, n, columns / rows)


def calibrated_rank(alignment: Alignment, x: Spikes, y: Spikes, p: Array, options: Options) -> SharedRank:
    """Count the principal pairs whose cosine is as large as a shared pair's would be, and beyond chance."""
    xp = namespace(alignment.cosines)
    width, p = alignment.cosines.shape[-1], p[..., None]
    reach_x, variance_x = _expected_reach(alignment.left, x)
    reach_y, variance_y = _expected_reach(alignment.right, y)
    expected = xp.sqrt(reach_x * reach_y)
    slack = xp.maximum(1 - expected**2, 0.0)
    deviation = xp.sqrt(variance_x * reach_y + variance_y * reach_x + slack**2 / p)
    taken = as_type(positions(width, expected), expected)
    free_x, free_y = (xp.maximum(as_type(count(s.detected), p)[..., None] - taken, 0.0) for s in (x, y))
    chance = (chance_cosine(free_x, free_y, p) + p**-0.5) * xp.sqrt(slack)
    lowest = xp.maximum(expected - constants.COSINE_DEVIATIONS * deviation, constants.LEAST_COSINE_SHARE * expected)
    real, cosines = first(alignment.pairs, width), alignment.cosines
    bars = xp.where(real, xp.maximum(lowest, chance), 0.0)
    given = options.shared_rank is not None
    rank = xp.minimum(alignment.pairs, options.shared_rank) if given else count(real & (cosines >= bars))

    # One number must stand for the bars. That of the last shared pair serves if it parts the shared from the rest.
    cutoff, last, following = pick(bars, rank - 1), pick(cosines, rank - 1), pick(cosines, rank)
    following = xp.where(rank < alignment.pairs, following, 0.0)
    parts = (rank == 0) | ((following < cutoff) & (cutoff <= last))
    cutoff = cutoff if given else xp.where(parts, cutoff, (last + following) / 2)
    return SharedRank(rank, cutoff, xp.zeros_like(rank) + int(not given), rank >= 0)


def _expected_reach(vectors: Array, spikes: Spikes) -> tuple[Array, Array]:
    """Return |Phi a|^2 for each principal vector a, and the variance of |Phi a|."""
    deviation = theory.phi_deviation(spikes.debiased, spikes.c, spikes.n)
    return column_squares(vectors * spikes.phi[..., None]), column_squares(vectors * deviation[..., None])


def _in_data_units(spectra: list[Spectrum], roots: list[Array]) -> list[Array]:
    """Return the eigenvectors times the roots of their noise levels, in the device's widest float.

    A feature on a far larger scale makes them nearly parallel. Beyond what even that float can tell apart, its
    scale is cut for all sets alike, which hardly turns a direction that it already dominates.
    """
    xp, dtype = namespace(roots[0]), widest_float(roots[0])
    largest = xp.astype(functools.reduce(xp.maximum, roots), dtype, copy=False)
    # The rounding of the Gram matrix then stays under a hundredth of a typical feature's part in it.
    cut = xp.minimum(0.1 / (epsilon(largest) ** 0.5 * largest), 1.0)
    return [as_type(x.vectors, cut) * (as_type(root, cut) * cut) for x, root in zip(spectra, roots, strict=True)]
