"""The adaptive method's covariance estimates, for the target and for each background."""

from dataclasses import replace
from typing import NamedTuple

from pss._adaptive.blend import Parts, Setting, blended_core, blended_diagonal, parts_of
from pss._adaptive.coordinates import Coordinates, coordinates_of, row_lengths, rows_at, to_features
from pss._adaptive.cross_validation import choose_weights, fold_layout, held_out_losses, held_out_rows
from pss._adaptive.feature_noise import Whitened
from pss._adaptive.joint_span import joint_span
from pss._backend.arrays import Array, constant, epsilon, has_values, namespace
from pss._backend.kernels import falling_eigh
from pss._backend.tracing import fused
from pss._estimate.alignment import spikes_of
from pss._estimate.options import Options
from pss._estimate.spectrum import Spectrum
from pss._input.sources import Rows
from pss._linalg.masks import as_type, gather, join, keep_columns
from pss._linalg.small import column_squares, diagonal_matrix, inverse_root
from pss._result.covariance import Covariance
from pss._result.status import FAILED


def trust_in_backgrounds(repeated: Array, like: Array) -> Array:
    """Fall from 1 to 0 as the share of target rows that stand in a background rises to a half."""
    xp = namespace(like)
    return xp.maximum(1 - 2 * xp.mean(as_type(repeated, like), axis=-1), 0.0)


class Scene(NamedTuple):
    """The target's rows and the backgrounds' spikes, both at the target's unit noise."""

    rows: Rows
    others: Array
    frame: Coordinates
    setting: Setting


def scene_of(target: Whitened, backgrounds: list[Whitened], trust: Array) -> Scene:
    """Bring the backgrounds' spikes into the target's units and frame."""
    spectrum = target.spectrum
    assert isinstance(target.source, Rows)
    assert target.gram is not None
    rows = _at_unit_noise(target.source, spectrum)
    lent = [_in_units(other.spectrum, other.levels, target.levels, trust) for other in backgrounds]
    others = join([vectors for vectors, _ in lent])
    setting = Setting(spectrum.rank, spectrum.p, trust, join([s for _, s in lent], core=1) / len(lent))
    frame = coordinates_of(rows, target.gram.matrix, target.gram.unit / spectrum.noise, others, spectrum.n)
    return Scene(rows, others, frame, setting)


def target_covariance(target: Whitened, scene: Scene, repeated: Array, options: Options) -> tuple[Covariance, Array]:
    """Return the blended estimate and its weights. `repeated` marks the rows that a background also has."""
    spectrum, (rows, others, frame, setting) = target.spectrum, scene
    xp, width, trust = namespace(rows.like), spectrum.vectors.shape[-1], setting.trust
    weights = constant([1.0, 0.0, 0.0], trust) + 0 * trust[..., None]
    if fold_layout(rows.n)[0]:
        index = held_out_rows(row_lengths(rows, frame))
        held = rows_at(rows, frame, index, spectrum.n)
        scored = ~gather(repeated, index) | (trust == 0)[..., None]
        losses = held_out_losses(frame.eigenvalues, frame.others, held, setting, rows.n, options.center, width)
        weights = choose_weights(losses, scored)

    parts = parts_of(frame.eigenvalues, frame.others, xp.ones_like(spectrum.noise), setting, spectrum.n, width)
    readable = has_values(weights) and not options.fixed_width
    if readable and bool(xp.all(weights[..., 0] == 1)):
        floor, vectors, excess = parts.noise, parts.joint.frame @ parts.joint.rotation, parts.joint.strengths
    else:
        floor, vectors, excess = _diagonalise(parts, weights)
    basis = to_features(rows, frame, others, keep_columns(vectors, excess != 0))
    return Covariance(target.levels * spectrum.noise[..., None] * floor, basis, excess, spectrum.mean), weights


def background_covariance(background: Whitened, rest: list[Whitened], trust: Array, center: bool) -> Covariance:
    """Return the joint-span estimate of a background, with the other data sets lending their spikes."""
    spectrum, source = background.spectrum, background.source
    others = join([_in_units(other.spectrum, other.levels, background.levels, trust)[0] for other in rest])

    def quadratic(vectors: Array) -> Array:
        if isinstance(source, Rows):
            scores = _at_unit_noise(source, spectrum).times(vectors)
            return scores.mT @ scores / spectrum.n
        return vectors.mT @ (source.gram(center)[0] / (spectrum.n * spectrum.noise)) @ vectors

    joint = joint_span(spectrum.vectors, spikes_of(spectrum), others, quadratic, trust)
    basis = joint.frame @ keep_columns(joint.rotation, joint.strengths > 0)
    return Covariance(background.levels * spectrum.noise[..., None], basis, joint.strengths, spectrum.mean)


def _at_unit_noise(rows: Rows, spectrum: Spectrum) -> Rows:
    """Rescale the rows, and read those of a failed member as zeros."""
    valid = (spectrum.status & FAILED) == 0
    return replace(
        rows,
        weight=rows.weight / spectrum.noise[..., None, None] ** 0.5,
        valid=valid if rows.batch or not has_values(valid) else None,
    )


@fused
def _in_units(spectrum: Spectrum, levels: Array, new_levels: Array, trust: Array) -> tuple[Array, Array]:
    """Return a data set's spikes as unit vectors in another's whitened units, with their shrunk strengths."""
    xp = namespace(levels)
    spikes = spikes_of(spectrum)
    ratio = levels / new_levels
    ratio = xp.where(xp.isfinite(ratio), ratio, 1.0)
    vectors = spectrum.vectors * xp.sqrt(ratio)[..., None]
    lengths, used = column_squares(vectors), spikes.detected & (trust > 0)[..., None]
    strengths = xp.where(used, (spikes.debiased - 1) * (1 - spikes.sines) * lengths, 0.0)
    return vectors * inverse_root(lengths, used)[..., None, :], strengths


@fused
def _diagonalise(parts: Parts, weights: Array) -> tuple[Array, Array, Array]:
    """Return one blend as its floor times (I + vectors diag(excess) vectors')."""
    xp = namespace(weights)
    floor, diagonal = (x[..., 0, :] for x in blended_diagonal(parts, weights[..., None, :]))
    core = blended_core(parts, weights[..., None, :], parts.joint.frame)[..., 0, :, :]
    matrix = diagonal_matrix(diagonal - floor) + core
    excess, vectors = falling_eigh(matrix / floor[..., None])
    rounding = 10 * epsilon(excess) * (1 + excess[..., :1])
    lowest = xp.min(diagonal, axis=-1, keepdims=True) / floor - 1
    return (
        floor,
        vectors,
        xp.where(xp.abs(excess) > rounding, xp.maximum(excess, xp.minimum(lowest, 0.0)), 0.0),
    )
