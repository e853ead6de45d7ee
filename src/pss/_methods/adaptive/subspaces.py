"""The shared rank, from a threshold for each cosine that allows for its sampling error, and the subspaces."""

import functools
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.cached import identity, positions
from pss._backend.tracing import jit_on_jax
from pss._eigen.routes import eigh
from pss._eigen.small import matrix_power, principal_axes
from pss._input.options import Options
from pss._linalg.columns import column_squares, inverse_root, joint_gram
from pss._linalg.masks import (
    as_type,
    count,
    decreasing_ranks,
    gather,
    join,
    keep_columns,
    pick,
    prefix_mask,
    quantiles,
    sum_of,
)
from pss._linalg.scaled_rows import RowCombinations, ScaledRows
from pss._methods.adaptive import constants
from pss._methods.interface import Description
from pss._result.status import Caution, flag
from pss._steps.assembly import Split, lift, split
from pss._steps.sharing import Alignment, Pooled, SharedRank, align, are_close, pool
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import Spikes, debias_spikes
from pss._theory import spikes as theory
from pss._theory.pooling import chance_cosine


class _Pair(NamedTuple):
    """What the target shares with one background."""

    pooled: Pooled
    principal: Array  # (..., target width, pairs): the target's principal vectors that are shared
    close: Array  # the subspaces lie close, whether or not they are shared
    frame: list[Array]  # the eigenvectors of both, in the data's units
    gram: Array  # of the frame
    directions: Array  # the shared ones, as coefficients on the frame


@jit_on_jax
def describe_subspaces(spectra: list[Spectrum], levels: list[Array], options: Options) -> Description:
    """Find the shared directions after standardising by the target's noise, and the bases in the data's units.

    Both lists start with the target's entry.
    """
    xp = namespace(levels[0])
    target = spectra[0]
    # The median, because a feature on a far larger scale would dominate a mean.
    roots = [xp.sqrt(level / quantiles(level, level > 0, 0.5)[0])[..., None] for level in levels]
    eigenvectors = _in_data_units(spectra, roots)
    spikes = [deflated_spikes(spectrum) for spectrum in spectra]

    def pair_with(i: int) -> _Pair:
        # The background's spikes in the target's standardised units. Only their products are formed.
        detected = as_type(spikes[i].detected, roots[0])
        moved = ScaledRows(RowCombinations(spectra[i].vectors.mT), detected, (roots[i] / roots[0])[..., 0])
        # The symmetric root keeps each orthonormalised column closest to its own spike.
        straighten = matrix_power(moved.gram(), -0.5)
        alignment = align(moved.products_with(target.vectors.mT) @ straighten, spikes[0], spikes[i])
        decision = calibrated_rank(alignment, spikes[0], spikes[i], target.p, options)
        pooled = pool(alignment, decision, spikes[0], spikes[i], options)
        frame = [eigenvectors[0], eigenvectors[i]]
        return _Pair(
            pooled=pooled,
            principal=keep_columns(alignment.left, prefix_mask(decision.rank, alignment.left.shape[-1])),
            close=are_close(alignment, spikes[0], spikes[i], target.p),
            frame=frame,
            gram=joint_gram(frame),
            directions=join([pooled.on_target, straighten @ pooled.on_background], axis=-2),
        )

    def split_of(i: int, basis: Array, shared_rank: Array, gram: Array) -> Split:
        strengths = spikes[i].debiased - 1
        offset = target.vectors.shape[-1] if i else 0
        return split(basis, shared_rank, gram, offset=offset, strengths=strengths, rank=spectra[i].rank)

    pairs = [pair_with(i) for i in range(1, len(spectra))]
    bases = [_orthonormal_directions(pair) for pair in pairs]
    splits = [split_of(i + 1, bases[i], pair.pooled.decision.rank, pair.gram) for i, pair in enumerate(pairs)]
    if len(pairs) == 1:
        shared_rank, target_shared = pairs[0].pooled.decision.rank, pairs[0].pooled.target_shared
        frame = pairs[0].frame
        target_split = split_of(0, bases[0], shared_rank, pairs[0].gram)
    else:
        shared_rank, target_shared, union = _union(pairs)
        frame = [eigenvectors[0], union]
        width = union.shape[-1]
        gram = joint_gram(frame)
        on_union = keep_columns(identity(gram.shape[-1], gram)[:, -width:], prefix_mask(shared_rank, width))
        target_split = split_of(0, on_union, shared_rank, gram)

    # Uneven noise levels can change the order of the spikes, and the masks of the shared spikes must follow.
    sizes = [_spike_variances(*one) for one in zip(spectra, spikes, levels, strict=True)]
    orders = [xp.argsort(-size, axis=-1, stable=True) for size in sizes]
    close = functools.reduce(xp.logical_or, [pair.close for pair in pairs])
    return Description(
        target_spectrum=target,
        pooled=[
            pair.pooled._replace(background_shared=gather(pair.pooled.background_shared, order))
            for pair, order in zip(pairs, orders[1:], strict=True)
        ],
        shared_rank=shared_rank,
        target_shared=gather(target_shared, orders[0]),
        splits=[target_split, *splits],
        frames=[frame, *(pair.frame for pair in pairs)],
        spikes=[gather(size, order) for size, order in zip(sizes, orders, strict=True)],
        cautions=flag(close & (shared_rank == 0) & (options.shared_rank is None), Caution.NEARLY_SHARED),
    )


def _orthonormal_directions(pair: _Pair) -> Array:
    """Return a basis of a pair's shared directions that is orthonormal in the data's units."""
    values, mixing = eigh(pair.directions.mT @ pair.gram @ pair.directions)
    shared = prefix_mask(pair.pooled.decision.rank, values.shape[-1])
    return pair.directions @ (mixing * inverse_root(values, shared)[..., None, :])


def _union(pairs: list[_Pair]) -> tuple[Array, Array, Array]:
    """Return the rank, the target's spikes and a basis, (..., p, k), of what any of several backgrounds shares."""
    xp = namespace(pairs[0].gram)
    # A direction of the target that two backgrounds share counts once.
    votes = sum_of(pair.principal @ pair.principal.mT for pair in pairs)
    rank = count(eigh(votes)[0] > 0.5)
    spikes = decreasing_ranks(xp.linalg.diagonal(votes)) < rank[..., None]
    directions = join([lift(pair.frame, pair.directions) for pair in pairs])
    return rank, spikes, principal_axes(directions.mT, votes.shape[-1])[1]


def _spike_variances(spectrum: Spectrum, spikes: Spikes, levels: Array) -> Array:
    """Return the variance that each spike carries in the data's units: its size times the noise where it lies.

    The error of a sample eigenvector is spread evenly over the features, and is subtracted.
    """
    xp = namespace(levels)
    seen = (levels[..., None, :] @ spectrum.vectors**2)[..., 0, :]
    error = spikes.squared_sines * xp.mean(levels, axis=-1, keepdims=True)
    level = xp.where(spikes.detected, (seen - error) / (1 - spikes.squared_sines), seen)
    level = xp.minimum(xp.maximum(level, seen / 2), 2 * seen)  # the correction is itself noisy
    return spikes.debiased * spectrum.noise[..., None] * level


def deflated_spikes(spectrum: Spectrum) -> Spikes:
    """Debias spike j against the (n - j) x (p - j) noise that the j larger ones leave, as `select_spikes` does."""
    xp = namespace(spectrum.noise)
    width = spectrum.vectors.shape[-1]
    n = spectrum.n[..., None]
    larger = as_type(positions(width, n), n)
    rows = xp.maximum(n - larger, 1.0)
    columns = xp.maximum(spectrum.p[..., None] - larger, 1.0)
    sample = spectrum.eigenvalues[..., :width] / spectrum.noise[..., None] * (n / rows)
    return debias_spikes(sample, spectrum.rank, n, columns / rows)


def calibrated_rank(alignment: Alignment, x: Spikes, y: Spikes, p: Array, options: Options) -> SharedRank:
    """Count the principal pairs whose cosine is as large as a shared pair's would be, and beyond chance."""
    xp = namespace(alignment.cosines)
    width = alignment.cosines.shape[-1]
    p = p[..., None]
    squared_x, variance_x = _expected_squared_cosines(alignment.left, x)
    squared_y, variance_y = _expected_squared_cosines(alignment.right, y)
    expected = xp.sqrt(squared_x * squared_y)
    slack = xp.maximum(1 - expected**2, 0.0)
    deviation = xp.sqrt(variance_x * squared_y + variance_y * squared_x + slack**2 / p)
    taken = as_type(positions(width, expected), expected)
    free_x, free_y = (xp.maximum(as_type(count(s.detected), p)[..., None] - taken, 0.0) for s in (x, y))
    chance = (chance_cosine(free_x, free_y, p) + p**-0.5) * xp.sqrt(slack)
    lowest = xp.maximum(expected - constants.COSINE_DEVIATIONS * deviation, constants.MIN_COSINE_FRACTION * expected)
    is_pair = prefix_mask(alignment.pairs, width)
    cosines = alignment.cosines
    thresholds = xp.where(is_pair, xp.maximum(lowest, chance), 0.0)
    given = options.shared_rank
    rank = count(is_pair & (cosines >= thresholds)) if given is None else xp.minimum(alignment.pairs, given)

    # `Fit.cutoff` is a single number. It is the last shared pair's threshold if that separates the shared pairs from
    # the rest.
    cutoff = pick(thresholds, rank - 1)
    last = pick(cosines, rank - 1)
    following = pick(cosines, rank)
    following = xp.where(rank < alignment.pairs, following, 0.0)
    separates = (rank == 0) | ((following < cutoff) & (cutoff <= last))
    cutoff = xp.where(separates, cutoff, (last + following) / 2) if given is None else cutoff
    return SharedRank(rank, cutoff, xp.zeros_like(rank) + int(given is None), rank >= 0)


def _expected_squared_cosines(vectors: Array, spikes: Spikes) -> tuple[Array, Array]:
    """Return |Phi a|^2 for each principal vector a, and the variance of |Phi a|."""
    deviation = theory.phi_deviation(spikes.debiased, spikes.c, spikes.n)
    return column_squares(vectors * spikes.phi[..., None]), column_squares(vectors * deviation[..., None])


def _in_data_units(spectra: list[Spectrum], roots: list[Array]) -> list[Array]:
    """Return the eigenvectors times the roots of their noise levels.

    A feature on a far larger scale makes them nearly parallel. If the floating type could no longer tell them apart,
    its scale is capped in all sets alike, which hardly rotates a direction that it already dominates.
    """
    xp = namespace(roots[0])
    largest = functools.reduce(xp.maximum, roots)
    # The rounding of the Gram matrix then stays under a hundredth of a typical feature's part in it.
    cut = xp.minimum(0.1 / (epsilon(largest) ** 0.5 * largest), 1.0)
    return [spectrum.vectors * (root * cut) for spectrum, root in zip(spectra, roots, strict=True)]
