"""The joint-span estimate of each data set, and how well the target's predicts held-out rows."""

from typing import NamedTuple

from pss._adaptive.adequacy import expected_variance, scatter_as_gaussian
from pss._adaptive.background import Background
from pss._adaptive.eigenbasis import Eigenbasis
from pss._adaptive.folds import Folds, times
from pss._adaptive.joint_span import excess_over, joint_span, leaked_floor
from pss._adaptive.leading import straightened
from pss._adaptive.noise_levels import Features
from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import filled, join, keep_columns
from pss._linalg.small import finite_or_zero
from pss._linalg.spans import extend, unit_columns
from pss._result.covariance import Covariance
from pss._steps.options import Options
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import debiased, spikes_of
from pss._theory.spikes import bulk_edge


class Spiked(NamedTuple):
    """The target's joint-span estimate, and the losses, (..., F, s), of the held-out rows."""

    covariance: Covariance
    losses: Array
    own_losses: Array  # without the backgrounds' spikes
    pooling: Array  # (..., 1): the weight on the backgrounds' own strengths
    variance: Array  # (...): of the losses, if the model is true


def lent_spikes(spectrum: Spectrum, levels: Array, new_levels: Array, independence: Array) -> Array:
    """Return a data set's spikes as unit vectors, (..., p, k), in the units of another's noise levels."""
    xp, width = namespace(levels), spectrum.vectors.shape[-1]
    edge = spectrum.noise * bulk_edge(spectrum.p / spectrum.n)
    used = (spectrum.eigenvalues[..., :width] > edge[..., None]) & (independence > 0)[..., None]
    return unit_columns(finite_or_zero(keep_columns(spectrum.vectors, used) * xp.sqrt(levels / new_levels)[..., None]))


@fused
def spiked_target(
    spectrum: Spectrum,
    features: Features,
    own: Eigenbasis,
    others: Array,
    lent_strengths: Array,
    folds: Folds,
    scored: Array,
    independence: Array,
) -> Spiked:
    """Estimate from each fold's training rows and from all rows, in a basis of the rows and `others`."""
    levels = own.units
    xp, side, width = namespace(levels), own.vectors.shape[-1], spectrum.vectors.shape[-1]
    noise, p = spectrum.noise[..., None, None], spectrum.p[..., None, None]
    width, trace = min(width, side), features.mean(features.variances / levels)[..., None] * p / noise
    extension = extend(own.vectors.mT @ others, others.mT @ others)
    values = own.values / noise
    n = spectrum.n[..., None, None]
    n = join([n * folds.share, n], axis=-2)
    spikes = debiased(values[..., :width], spectrum.rank[..., None], n, p / n)

    def quadratic(vectors: Array) -> Array:
        turned = own.turns.mT @ vectors[..., :side, :]
        return turned.mT @ (values[..., None] * turned)

    leading = join([own.turns[..., :width], filled(0.0, (others.shape[-1], width), levels)], axis=-2)
    joint = joint_span(leading, spikes, extension.coordinates[..., None, :, :], quadratic, independence[..., None])
    held = extension.project(own.along, times(own.held, others), times)

    def losses(vectors: Array, floor: Array, strengths: Array) -> Array:
        level, strengths = noise * floor, excess_over(floor, strengths[..., :-1, :])
        explained = ((held @ vectors[..., :-1, :, :]) ** 2 @ (strengths / (1 + strengths))[..., None])[..., 0]
        logdets = own.log_units + p * xp.log(level) + xp.sum(xp.log1p(strengths), axis=-1, keepdims=True)
        return (logdets + (own.lengths - explained) / level) / 2

    # Where the backgrounds' spikes have the target's strengths too, and not only its span, they are worth pooling.
    pooled, weight = joint.pooled(extension.coordinates[..., None, :, :], lent_strengths[..., None, :], n)
    floor = leaked_floor(joint.strengths[..., -1:, :], trace, p)
    candidates = [(span.vectors, floor, span.strengths) for span in (joint, pooled)]
    apart, together = (losses(*candidate) for candidate in candidates)
    better = xp.sum(scored * (together - apart), axis=(-2, -1)) < 0
    variance = expected_variance(spikes, spectrum.p[..., None])[..., -1]
    pools = (better & (independence == 1) & scatter_as_gaussian(together, scored, variance))[..., None, None]
    vectors = xp.where(pools, candidates[1][0][..., -1, :, :], candidates[0][0][..., -1, :, :])
    excess = excess_over(floor, xp.where(pools, pooled.strengths, joint.strengths)[..., -1:, :])[..., 0, :]
    on_rows, on_others = extension.expand(vectors)
    basis = straightened(own.vectors @ on_rows + others @ on_others)
    covariance = Covariance(levels * (noise * floor)[..., 0], basis, excess, spectrum.mean)
    alone = losses(leading, leaked_floor(spikes.shrunk_excess[..., -1:, :], trace, p), spikes.shrunk_excess)
    return Spiked(
        covariance, xp.where(pools, together, apart), alone, xp.where(pools, weight, 0.0)[..., -1, :], variance
    )


@fused
def spiked_background(
    background: Background, target: Spectrum, target_levels: Array, independence: Array, options: Options
) -> Covariance:
    """Return a background's estimate. Backgrounds may overlap each other, so only the target lends it spikes."""
    spectrum, levels = background.spectrum, background.levels * background.spectrum.noise[..., None]
    source = background.source.in_units(levels)

    def quadratic(vectors: Array) -> Array:
        return finite_or_zero(source.scatter_along(vectors)) / (source.n - options.center)

    others = lent_spikes(target, target_levels, levels, independence)
    joint = joint_span(spectrum.vectors, spikes_of(spectrum), others, quadratic, independence)
    features, p = background.features, spectrum.p[..., None]
    floor = leaked_floor(joint.strengths, features.mean(features.variances / levels) * p, p)
    return Covariance(levels * floor, joint.vectors, excess_over(floor, joint.strengths), spectrum.mean)
