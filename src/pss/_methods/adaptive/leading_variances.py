"""Step 7: correct the largest variances, which the earlier steps shrink because they hardly affect the likelihood.

The backgrounds' leading principal axes U do not depend on the target's rows, so the target's sample covariance along
them is unbiased. The estimate's low-rank part is stretched to match it there.
"""

from pss._backend.arrays import Array, namespace
from pss._backend.linalg import outer_gram
from pss._eigen.request import orthonormaliser
from pss._eigen.small import principal_axes, safe_eigh
from pss._linalg.columns import finite_or_zero
from pss._linalg.masks import as_index, keep_columns, prefix_mask
from pss._methods.adaptive import constants
from pss._methods.adaptive.features import FeatureStatistics
from pss._methods.adaptive.folds import Folds


def leading_background_axes(loadings: Array, folds: Folds, features: FeatureStatistics) -> tuple[Array, Array]:
    """Return U, (..., p, k), in the data's units, and how many of its columns the target's rows can measure."""
    xp = namespace(loadings)
    wanted = xp.floor(xp.maximum((features.noise_model.n + 1.5) / constants.ROWS_FOR_EACH_LEADING_AXIS, 1.0))
    if folds.groups is not None:
        wanted = xp.minimum(wanted, xp.floor(folds.groups[..., 0] / 2) + 1)
    axes = principal_axes(loadings.mT, constants.LEADING_AXES)[1]
    wanted = xp.minimum(wanted, float(axes.shape[-1]))
    return keep_columns(axes, prefix_mask(as_index(wanted), axes.shape[-1])), wanted


def leading_correction(
    noise_along: Array, factor_along: Array, sample_along: Array, axes_count: Array, n: Array, independence: Array
) -> tuple[Array, Array]:
    """Return A, (..., K, k), and s, (..., k), such that the corrected factor is F (I + A diag(s) A').

    The estimate is N + F F' in the data's units. The arguments are U'NU, F'U and U'SU. A direction in which the
    estimate is mostly noise has a short column in A, and keeps its variance.
    """
    xp = namespace(factor_along)
    whitener = orthonormaliser(finite_or_zero(noise_along + outer_gram(factor_along.mT)))
    ratios, rotation = safe_eigh(whitener.mT @ sample_along @ whitener)
    # The estimate counts as one row for each axis, since the sample's smallest ratios are too small by chance.
    weight = (independence * n / (n + axes_count))[..., None]
    return factor_along @ whitener @ rotation, xp.sqrt(1 + weight * (ratios - 1)) - 1
