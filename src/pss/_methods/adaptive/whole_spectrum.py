"""Steps 2 to 7 in order: the covariance of data whose eigenvalues decay slowly. Step 6, the blend, is here.

The sample covariance is shrunk twice. A diagonal shrinkage target gives the *own* estimate, and one with the
backgrounds' eigenvectors gives the *transferred* estimate. Their held-out losses determine the weights of the blend.
"""

import functools
from typing import NamedTuple

from pss._backend.arrays import Array, known_to_hold, namespace
from pss._backend.linalg import times_in_place
from pss._backend.tracing import jit_on_jax
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet
from pss._linalg.factored import FactorProducts
from pss._linalg.masks import full, join, pad
from pss._linalg.scaled_rows import RowCombinations, ScaledRows
from pss._linalg.stacked_factor import StackedFactor
from pss._methods.adaptive import constants
from pss._methods.adaptive.background import Background, joint_axes, joint_profile
from pss._methods.adaptive.feature_sample import is_very_wide, sample_features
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
    factor: Array | StackedFactor  # (..., p, k)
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

    # Steps 3 to 5, for each shrinkage target. They share a sample, whose error then cancels in their comparison.
    xp = namespace(kurtosis)
    sample = sample_features(target.p, lambda: variances.own[..., -1, :] / xp.min(variances.own, axis=-2))
    diagonal_target = ShrinkageTarget(variances.own, full(1.0, (1,), kurtosis), None)
    own = _Candidate(diagonal_target, shrink(scatter, diagonal_target, folds, features, sample))
    if not backgrounds:
        return _alone(own, scatter)

    def transfer(source: list[Background], shrunk_variances: Array) -> _Candidate:
        shrinkage_target, penalty = transferred_shrinkage_target(
            scatter, folds, features, shrunk_variances, joint_axes(source)
        )
        shrunk = shrink(scatter, shrinkage_target, folds, features, sample)
        return _Candidate(shrinkage_target, shrunk._replace(loss=shrunk.loss + penalty))

    transferred = functools.reduce(_better, map(transfer, sources, variances.transferred))

    # Step 6.
    weight = _transferred_weight(own.shrunk, transferred.shrunk) * partition.independence[..., None]
    noise, factor = _blend(own, transferred, weight, scatter)

    # Step 7.
    axes, axes_count = leading_background_axes(joint_profile(backgrounds).loadings, folds, features)
    white_axes = axes * xp.sqrt(noise)[..., None]
    directions, stretches = leading_correction(
        white_axes.mT @ white_axes,
        factor.products_with(white_axes.mT).mT,
        target.scatter_along(axes) / folds.dof[..., -1:, :],
        axes_count,
        features.noise_model.n,
        partition.independence,
    )
    return WholeSpectrum(
        noise=noise,
        factor=factor._replace(directions=directions, stretches=stretches),
        own_weight=1 - weight,
        own_noise=own.shrunk.level * own.shrinkage_target.diagonal,
        gain=_gain(own.shrunk, transferred.shrunk, folds),
    )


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
    own: _Candidate, transferred: _Candidate, weight: Array, scatter: ScatterRoot
) -> tuple[Array, StackedFactor]:
    """Return the diagonal and the factor of (1 - weight) times the own estimate plus `weight` times the transferred."""
    xp = namespace(weight)
    theirs, their_diagonal = transferred.shrinkage_target.factor, transferred.shrinkage_target.diagonal
    assert theirs is not None
    own_level = (1 - weight) * own.shrunk.level
    their_level = xp.where(weight > 0, weight * transferred.shrunk.level, 0.0)
    noise = own_level * own.shrinkage_target.diagonal + their_level * their_diagonal
    multiple = None
    if is_very_wide(noise.shape[-1]):
        noise, multiple = _round_to_multiple(noise, their_diagonal)

    # Both estimates mix the rows of one root, so their mixings merge into one.
    own_mixing = xp.sqrt(own_level)[..., None] * own.shrunk.mixing
    their_mixing = xp.sqrt(their_level)[..., None] * transferred.shrunk.mixing
    both = join([own_mixing, their_mixing], axis=-2)
    values, vectors = safe_eigh(both.mT @ both)
    mixing = (vectors * xp.sqrt(values)[..., None, :]).mT
    factor = StackedFactor(
        background=theirs._replace(column_scale=theirs.column_scale * xp.sqrt(their_level * their_diagonal / noise)),
        target=times_in_place(mixing @ scatter.root, (noise**-0.5)[..., None, :]),
    )
    if multiple is None or (products := transferred.shrunk.products) is None:
        return noise, factor
    # The features have the same weights as in step 4, so its products with the background's rows still hold.
    gram = products.gram * (their_level / multiple)[..., None]
    cross = mixing @ products.cross * (xp.sqrt(their_level) / multiple)[..., None]
    return noise, factor._replace(known=FactorProducts(gram, cross))


def _round_to_multiple(noise: Array, diagonal: Array) -> tuple[Array, Array | None]:
    """Replace a `noise` that is nearly a multiple of a `diagonal` by that, and one twice as far away by itself.

    Also return the multiple, (..., 1), if it is known that every member of the batch was replaced by it.
    """
    xp = namespace(noise)
    logs = xp.log(noise / diagonal)
    centre = xp.mean(logs, axis=-1, keepdims=True)
    excess = xp.max(xp.abs(logs - centre), axis=-1, keepdims=True) / constants.SAME_DIAGONAL - 1
    rounded = diagonal * xp.exp(centre + xp.maximum(excess, 0.0) * (logs - centre))
    return xp.where(excess < 1, rounded, noise), xp.exp(centre) if known_to_hold(excess <= 0) else None


def _better(best: _Candidate, other: _Candidate) -> _Candidate:
    """Return, for each member of a batch, the one with the lower held-out loss. The other's factor is no wider."""
    xp = namespace(best.shrunk.loss)
    assert best.shrinkage_target.factor is not None
    assert other.shrinkage_target.factor is not None
    wins = other.shrunk.loss < best.shrunk.loss
    first, second = best.shrinkage_target.factor, other.shrinkage_target.factor
    rows = first.unscaled.dense()
    factor = ScaledRows(
        unscaled=RowCombinations(xp.where(wins[..., None], pad(second.unscaled.dense(), tuple(rows.shape[-2:])), rows)),
        row_scale=xp.where(wins, pad(second.row_scale, tuple(first.row_scale.shape[-1:])), first.row_scale),
        column_scale=xp.where(wins, second.column_scale, first.column_scale),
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
