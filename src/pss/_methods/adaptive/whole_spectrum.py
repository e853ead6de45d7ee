"""Steps 2 to 7 in order: the covariance of data whose eigenvalues decay slowly. Step 6, the blend, is here.

The sample covariance is shrunk twice. A diagonal shrinkage target gives the *own* estimate, and one with the
backgrounds' eigenvectors gives the *transferred* estimate. Their held-out losses determine the weights of the blend.
"""

import functools
from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.linalg import minus_product, stack_scaled_rows, times_in_place
from pss._backend.tracing import jit_on_jax
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet
from pss._linalg.masks import full, join, pad
from pss._linalg.scaled_rows import ScaledRows
from pss._methods.adaptive import constants
from pss._methods.adaptive.background import Background, joint_axes, joint_profile
from pss._methods.adaptive.features import FeatureStatistics
from pss._methods.adaptive.folds import Folds, ScatterRoot
from pss._methods.adaptive.leading_variances import leading_background_axes, leading_correction
from pss._methods.adaptive.partition import Partition
from pss._methods.adaptive.shrinkage import Shrunk, shrink
from pss._methods.adaptive.shrinkage_targets import ShrinkageTarget, transferred_shrinkage_target
from pss._methods.adaptive.shrunk_variances import shrink_variances


class WholeSpectrum(NamedTuple):
    """The blend, ``N^(1/2) (I + factor factor') N^(1/2)``."""

    noise: Array  # N, (..., p)
    factor: Array  # (..., p, k)
    own_weight: Array  # (..., 1)
    own_noise: Array  # (..., p): the diagonal of the own estimate
    gain: Array  # (..., 2): the backgrounds' gain in held-out log-likelihood, and its standard error


class _Candidate(NamedTuple):
    """A shrinkage target, and the estimate that it gives."""

    shrinkage_target: ShrinkageTarget
    shrunk: Shrunk


@jit_on_jax
def whole_spectrum(
    target: DataSet, partition: Partition, features: FeatureStatistics, kurtosis: Array, backgrounds: list[Background]
) -> WholeSpectrum:
    """Return the estimate. Step 1 has been taken in each of the `backgrounds`."""
    folds = partition.folds
    scatter = ScatterRoot.of(folds, features)
    # One unrelated background would degrade the joint estimate, so each of several is also tried alone.
    sources = [backgrounds] if backgrounds else []
    sources += [[one] for one in backgrounds if len(backgrounds) > 1]

    # Step 2.
    variances = shrink_variances(folds, features, kurtosis, [joint_profile(source) for source in sources], target.n)

    # Steps 3 to 5, for each shrinkage target.
    diagonal_target = ShrinkageTarget(variances.own, full(1.0, (1,), kurtosis), None)
    own = _Candidate(diagonal_target, shrink(scatter, diagonal_target, folds, features))
    if not backgrounds:
        return _alone(own, scatter)

    def transfer(source: list[Background], shrunk_variances: Array) -> _Candidate:
        shrinkage_target, penalty = transferred_shrinkage_target(
            scatter, folds, features, shrunk_variances, joint_axes(source)
        )
        shrunk = shrink(scatter, shrinkage_target, folds, features)
        return _Candidate(shrinkage_target, shrunk._replace(loss=shrunk.loss + penalty))

    transferred = functools.reduce(_better, map(transfer, sources, variances.transferred))

    # Step 6.
    weight = _transferred_weight(own.shrunk, transferred.shrunk) * partition.independence[..., None]
    blend = _blend(own, transferred, weight, scatter, folds)

    # Step 7.
    axes, axes_count = leading_background_axes(joint_profile(backgrounds).loadings, folds, features)
    white_axes = axes * namespace(axes).sqrt(blend.noise)[..., None]
    sample = target.scatter_along(axes) / folds.dof[..., -1:, :]
    directions, stretches = leading_correction(
        white_axes.mT @ white_axes,
        blend.factor.mT @ white_axes,
        sample,
        axes_count,
        features.noise_model.n,
        partition.independence,
    )
    stretched = (blend.factor @ directions * stretches[..., None, :]).mT
    return blend._replace(factor=minus_product(blend.factor.mT, -directions, stretched).mT)


def _alone(own: _Candidate, scatter: ScatterRoot) -> WholeSpectrum:
    xp = namespace(scatter.root)
    noise = own.shrunk.level * own.shrinkage_target.diagonal
    factor = times_in_place(own.shrunk.mixing @ scatter.root, (own.shrinkage_target.diagonal**-0.5)[..., None, :])
    return WholeSpectrum(noise, factor.mT, xp.ones_like(own.shrunk.level), noise, full(0.0, (2,), noise))


def _transferred_weight(own: Shrunk, transferred: Shrunk) -> Array:
    """Return a logistic weight, (..., 1), so that the estimate is a continuous function of the data."""
    xp = namespace(own.loss)
    lead = (own.loss + constants.TARGET_ONLY_PENALTY - transferred.loss) / constants.BLEND_WIDTH
    return xp.where(xp.isfinite(lead), (1 + xp.tanh(lead / 2)) / 2, 0.0)


def _blend(
    own: _Candidate, transferred: _Candidate, weight: Array, scatter: ScatterRoot, folds: Folds
) -> WholeSpectrum:
    """Return (1 - weight) times the own estimate plus `weight` times the transferred one, as a single factor."""
    xp = namespace(weight)
    assert transferred.shrinkage_target.factor is not None
    own_level = (1 - weight) * own.shrunk.level
    their_level = xp.where(weight > 0, weight * transferred.shrunk.level, 0.0)
    noise = own_level * own.shrinkage_target.diagonal + their_level * transferred.shrinkage_target.diagonal

    # Both estimates mix the rows of one root, so their mixings merge into one.
    own_mixing = xp.sqrt(own_level)[..., None] * own.shrunk.mixing
    their_mixing = xp.sqrt(their_level)[..., None] * transferred.shrunk.mixing
    both = join([own_mixing, their_mixing], axis=-2)
    values, vectors = safe_eigh(both.mT @ both)
    mixing = (vectors * xp.sqrt(values)[..., None, :]).mT
    of_target = times_in_place(mixing @ scatter.root, (noise**-0.5)[..., None, :])
    rows, row_scale, column_scale = transferred.shrinkage_target.factor
    column_scale = column_scale * xp.sqrt(their_level * transferred.shrinkage_target.diagonal / noise)
    return WholeSpectrum(
        noise=noise,
        factor=stack_scaled_rows(rows, row_scale, column_scale, of_target).mT,
        own_weight=1 - weight,
        own_noise=own.shrunk.level * own.shrinkage_target.diagonal,
        gain=_gain(own.shrunk, transferred.shrunk, folds),
    )


def _better(best: _Candidate, other: _Candidate) -> _Candidate:
    """Return, for each member of a batch, the one with the lower held-out loss. The other's factor is no wider."""
    xp = namespace(best.shrunk.loss)
    assert best.shrinkage_target.factor is not None
    assert other.shrinkage_target.factor is not None
    wins = other.shrunk.loss < best.shrunk.loss
    rows, row_scale, column_scale = best.shrinkage_target.factor
    factor = ScaledRows(
        rows=xp.where(wins[..., None], pad(other.shrinkage_target.factor.rows, tuple(rows.shape[-2:])), rows),
        row_scale=xp.where(wins, pad(other.shrinkage_target.factor.row_scale, tuple(row_scale.shape[-1:])), row_scale),
        column_scale=xp.where(wins, other.shrinkage_target.factor.column_scale, column_scale),
    )
    shrinkage_target = ShrinkageTarget(
        shrunk_variances=xp.where(
            wins[..., None], other.shrinkage_target.shrunk_variances, best.shrinkage_target.shrunk_variances
        ),
        floor=xp.where(wins, other.shrinkage_target.floor, best.shrinkage_target.floor),
        factor=factor,
    )
    shrunk = Shrunk(
        level=xp.where(wins, other.shrunk.level, best.shrunk.level),
        mixing=xp.where(wins[..., None], other.shrunk.mixing, best.shrunk.mixing),
        loss=xp.where(wins, other.shrunk.loss, best.shrunk.loss),
        row_losses=xp.where(wins[..., None], other.shrunk.row_losses, best.shrunk.row_losses),
    )
    return _Candidate(shrinkage_target, shrunk)


def _gain(own: Shrunk, transferred: Shrunk, folds: Folds) -> Array:
    """Return the mean and the standard error, (..., 2), of what the backgrounds saved on a held-out row."""
    xp = namespace(own.loss)
    saved = own.row_losses - transferred.row_losses
    fractions = folds.weights / xp.sum(folds.weights, axis=(-2, -1), keepdims=True)
    mean = xp.sum(fractions * saved, axis=(-2, -1))
    variance = xp.sum(fractions * (saved - mean[..., None, None]) ** 2, axis=(-2, -1))
    rows = 1 / xp.sum(fractions * fractions, axis=(-2, -1))
    return xp.stack([mean, xp.sqrt(variance / xp.maximum(rows - 1, 1.0))], axis=-1)
