"""Checks for constant features and outlying rows, which make a fit unreliable."""

import functools
import operator

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import jit_on_jax
from pss._linalg.masks import as_index, count, pick
from pss._result.status import Caution, flag
from pss._steps.spectrum import Spectrum

_CONSTANT_FRACTION = 0.02
_TINY_VARIANCE = 3e-4  # of the noise level; a randomised estimate is this low by chance once in 1e10 times
_MIN_ROWS = 12


def with_feature_cautions(spectrum: Spectrum, variances: Array) -> Spectrum:
    """Add the cautions for features, (..., p), that one noise level for all would misstate."""
    xp, noise = namespace(variances), spectrum.noise
    constant = count(variances <= (1e3 * epsilon(noise)) ** 2 * noise[..., None])
    many = constant > int(_CONSTANT_FRACTION * variances.shape[-1])
    has_tiny_variance = (xp.min(variances, axis=-1) < _TINY_VARIANCE * noise) & (spectrum.n >= _MIN_ROWS) & ~many
    cautions = flag(many, Caution.TARGET_DEAD_FEATURES) | flag(has_tiny_variance, Caution.TARGET_FAINT_FEATURES)
    return spectrum._replace(cautions=spectrum.cautions | cautions)


@jit_on_jax
def with_outlier_caution(spectrum: Spectrum, lengths: Array | None, center: bool) -> Spectrum:
    """Add the caution for an outlying row, if the rows' squared lengths, (..., rows), are known."""
    if lengths is None:
        return spectrum
    is_outlier, row = find_outlying_row(lengths, spectrum.n, center)
    return spectrum._replace(cautions=spectrum.cautions | flag(is_outlier, Caution.TARGET_WILD_ROW), outlier_row=row)


def find_outlying_row(lengths: Array, n: Array, center: bool) -> tuple[Array, Array]:
    """Tell whether the longest row is an outlier, and which it is. The rows have `n` degrees of freedom."""
    xp = namespace(lengths)
    order = xp.argsort(-lengths, axis=-1)
    longest, median = pick(lengths, order[..., 0]), pick(lengths, pick(order, as_index(n / 2)))
    total = xp.sum(lengths, axis=-1)
    own = longest * (1 + int(center) / n)  # a row draws the mean toward itself
    # Compare it with the other rows' variance. Chance seldom exceeds this threshold, even if they vary in only one
    # direction.
    alone = own * (n - 1) > 100 * (1 + (12 / n) ** 4) * xp.maximum(total - own, 1e-6 * total)
    among_several = (longest > 200 * median) & (n >= 20)
    is_outlier = (alone & (4 * longest > total)) | (among_several & (7 * longest > total))
    return is_outlier, order[..., 0]


def heavy_tails_flag(spectra: list[Spectrum], bit: int) -> Array | int:
    """Return `bit` where any of the data sets has heavy tails."""
    flags = (flag(spectrum.heavy_tailed, bit) for spectrum in spectra if spectrum.heavy_tailed is not None)
    return functools.reduce(operator.or_, flags, 0)
