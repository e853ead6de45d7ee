"""Steps 2 to 7 in order: the covariance of data whose spectrum falls slowly. Step 6, the blend, is here.

The target is shrunk against a base. One base is diagonal, and gives the *own* estimate. The other holds the
backgrounds' eigenvectors, and gives the *transferred* one. Held-out rows say how to blend the two.
"""

import functools
from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.background import Background, joint_axes, joint_pattern
from pss._adaptive.bases import Base, borrowed_base
from pss._adaptive.features import Features
from pss._adaptive.folds import Folds, ScatterRoot
from pss._adaptive.leading_variances import leading_background_axes, leading_correction
from pss._adaptive.partition import Partition
from pss._adaptive.shrinking import Shrunk, shrink
from pss._adaptive.units import choose_units
from pss._backend.arrays import Array, namespace
from pss._backend.linalg import minus_product, scaled_above, times_in_place
from pss._backend.tracing import fused
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet
from pss._linalg.masks import filled, join, padded
from pss._linalg.scaled_rows import ScaledRows


class WholeSpectrum(NamedTuple):
    """The blend, ``N^(1/2) (I + factor factor') N^(1/2)``."""

    noise: Array  # N, (..., p)
    factor: Array  # (..., p, k)
    own_weight: Array  # (..., 1)
    own_noise: Array  # (..., p): the diagonal of the own estimate
    gain: Array  # (..., 2): what the backgrounds added to a held-out row's log-likelihood, and its standard error


class _Candidate(NamedTuple):
    """The target, shrunk against one base."""

    base: Base
    shrunk: Shrunk


@fused
def whole_spectrum(
    target: DataSet, partition: Partition, features: Features, kurtosis: Array, backgrounds: list[Background]
) -> WholeSpectrum:
    """Return the estimate. Step 1 has been taken in each of the `backgrounds`."""
    folds = partition.folds
    scatter = ScatterRoot.of(folds, features)
    # One useless background would spoil what they give together, so each of several also stands alone.
    sources = [backgrounds] if backgrounds else []
    sources += [[one] for one in backgrounds if len(backgrounds) > 1]

    # Step 2.
    units = choose_units(folds, features, kurtosis, [joint_pattern(source) for source in sources], target.n)

    # Steps 3 to 5, for each base.
    own_base = Base(units.own, filled(1.0, (1,), kurtosis), None)
    own = _Candidate(own_base, shrink(scatter, own_base, folds, features))
    if not backgrounds:
        return _alone(own, scatter)

    def transfer(source: list[Background], borrowed_units: Array) -> _Candidate:
        base, handicap = borrowed_base(scatter, folds, features, borrowed_units, joint_axes(source))
        shrunk = shrink(scatter, base, folds, features)
        return _Candidate(base, shrunk._replace(loss=shrunk.loss + handicap))

    transferred = functools.reduce(_better, map(transfer, sources, units.borrowed))

    # Step 6.
    weight = _transferred_weight(own.shrunk, transferred.shrunk) * partition.independence[..., None]
    blend = _blend(own, transferred, weight, scatter, folds)

    # Step 7.
    axes, axes_count = leading_background_axes(joint_pattern(backgrounds).loadings, folds, features)
    white_axes = axes * namespace(axes).sqrt(blend.noise)[..., None]
    sample = target.scatter_along(axes) / folds.freedom[..., -1:, :]
    directions, stretches = leading_correction(
        white_axes.mT @ white_axes,
        blend.factor.mT @ white_axes,
        sample,
        axes_count,
        features.law.n,
        partition.independence,
    )
    stretched = (blend.factor @ directions * stretches[..., None, :]).mT
    return blend._replace(factor=minus_product(blend.factor.mT, -directions, stretched).mT)


def _alone(own: _Candidate, scatter: ScatterRoot) -> WholeSpectrum:
    xp = namespace(scatter.root)
    noise = own.shrunk.level * own.base.diagonal
    factor = times_in_place(own.shrunk.mixing @ scatter.root, (own.base.diagonal**-0.5)[..., None, :])
    return WholeSpectrum(noise, factor.mT, xp.ones_like(own.shrunk.level), noise, filled(0.0, (2,), noise))


def _transferred_weight(own: Shrunk, transferred: Shrunk) -> Array:
    """A smooth weight, (..., 1), so that no small change in the data tips the answer from one estimate to the other."""
    xp = namespace(own.loss)
    lead = (own.loss + constants.OWN_HANDICAP - transferred.loss) / constants.BLEND_WIDTH
    return xp.where(xp.isfinite(lead), (1 + xp.tanh(lead / 2)) / 2, 0.0)


def _blend(
    own: _Candidate, transferred: _Candidate, weight: Array, scatter: ScatterRoot, folds: Folds
) -> WholeSpectrum:
    """Return (1 - weight) times the own estimate plus `weight` times the transferred one, as a single factor."""
    xp = namespace(weight)
    assert transferred.base.factor is not None
    own_level = (1 - weight) * own.shrunk.level
    their_level = xp.where(weight > 0, weight * transferred.shrunk.level, 0.0)
    noise = own_level * own.base.diagonal + their_level * transferred.base.diagonal

    # Both estimates mix the rows of one root, so their mixings merge into one.
    own_mixing = xp.sqrt(own_level)[..., None] * own.shrunk.mixing
    their_mixing = xp.sqrt(their_level)[..., None] * transferred.shrunk.mixing
    both = join([own_mixing, their_mixing], axis=-2)
    values, vectors = safe_eigh(both.mT @ both)
    mixing = (vectors * xp.sqrt(values)[..., None, :]).mT
    of_target = times_in_place(mixing @ scatter.root, (noise**-0.5)[..., None, :])
    rows, row_scale, column_scale = transferred.base.factor
    column_scale = column_scale * xp.sqrt(their_level * transferred.base.diagonal / noise)
    return WholeSpectrum(
        noise=noise,
        factor=scaled_above(rows, row_scale, column_scale, of_target).mT,
        own_weight=1 - weight,
        own_noise=own.shrunk.level * own.base.diagonal,
        gain=_gain(own.shrunk, transferred.shrunk, folds),
    )


def _better(best: _Candidate, rival: _Candidate) -> _Candidate:
    """Return, for each member of a batch, the one with the lower held-out loss. The rival's base is no wider."""
    xp = namespace(best.shrunk.loss)
    assert best.base.factor is not None
    assert rival.base.factor is not None
    wins = rival.shrunk.loss < best.shrunk.loss
    rows, row_scale, column_scale = best.base.factor
    factor = ScaledRows(
        rows=xp.where(wins[..., None], padded(rival.base.factor.rows, tuple(rows.shape[-2:])), rows),
        row_scale=xp.where(wins, padded(rival.base.factor.row_scale, tuple(row_scale.shape[-1:])), row_scale),
        column_scale=xp.where(wins, rival.base.factor.column_scale, column_scale),
    )
    base = Base(
        units=xp.where(wins[..., None], rival.base.units, best.base.units),
        floor=xp.where(wins, rival.base.floor, best.base.floor),
        factor=factor,
    )
    shrunk = Shrunk(
        level=xp.where(wins, rival.shrunk.level, best.shrunk.level),
        mixing=xp.where(wins[..., None], rival.shrunk.mixing, best.shrunk.mixing),
        loss=xp.where(wins, rival.shrunk.loss, best.shrunk.loss),
        row_losses=xp.where(wins[..., None], rival.shrunk.row_losses, best.shrunk.row_losses),
    )
    return _Candidate(base, shrunk)


def _gain(own: Shrunk, transferred: Shrunk, folds: Folds) -> Array:
    """Return the mean and the standard error, (..., 2), of what the backgrounds saved on a held-out row."""
    xp = namespace(own.loss)
    saved = own.row_losses - transferred.row_losses
    shares = folds.weights / xp.sum(folds.weights, axis=(-2, -1), keepdims=True)
    mean = xp.sum(shares * saved, axis=(-2, -1))
    variance = xp.sum(shares * (saved - mean[..., None, None]) ** 2, axis=(-2, -1))
    rows = 1 / xp.sum(shares * shares, axis=(-2, -1))
    return xp.stack([mean, xp.sqrt(variance / xp.maximum(rows - 1, 1.0))], axis=-1)
