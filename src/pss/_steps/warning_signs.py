"""Signs in a data set that its fit will be far off."""

import functools
import operator

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import as_count, count, pick
from pss._result.status import Caution, flag
from pss._steps.spectrum import Spectrum

_CONSTANT_SHARE = 0.02
_FAINT = 3e-4  # of the noise level; chance takes a rough variance that low once in 1e10 times
_FEWEST_ROWS = 12


def with_feature_cautions(spectrum: Spectrum, variances: Array) -> Spectrum:
    """Add the cautions for features, (..., p), that one noise level for all would misstate."""
    xp, noise = namespace(variances), spectrum.noise
    constant = count(variances <= (1e3 * epsilon(noise)) ** 2 * noise[..., None])
    many = constant > int(_CONSTANT_SHARE * variances.shape[-1])
    faint = (xp.min(variances, axis=-1) < _FAINT * noise) & (spectrum.n >= _FEWEST_ROWS) & ~many
    cautions = flag(many, Caution.TARGET_DEAD_FEATURES) | flag(faint, Caution.TARGET_FAINT_FEATURES)
    return spectrum._replace(cautions=spectrum.cautions | cautions)


@fused
def with_wild_row(spectrum: Spectrum, lengths: Array | None, center: bool) -> Spectrum:
    """Add the caution for a row that dwarfs the others, if the rows' squared lengths, (..., rows), are known."""
    if lengths is None:
        return spectrum
    wild, row = wild_row(lengths, spectrum.n, center)
    return spectrum._replace(cautions=spectrum.cautions | flag(wild, Caution.TARGET_WILD_ROW), longest_row=row)


def wild_row(lengths: Array, n: Array, center: bool) -> tuple[Array, Array]:
    """Tell whether the longest row is an outlier, and which it is. The rows have `n` degrees of freedom."""
    xp = namespace(lengths)
    order = xp.argsort(-lengths, axis=-1)
    longest, median = pick(lengths, order[..., 0]), pick(lengths, pick(order, as_count(n / 2)))
    total = xp.sum(lengths, axis=-1)
    own = longest * (1 + int(center) / n)  # a row draws the mean toward itself
    # Against the others' spread. Even if they vary in one direction alone, chance seldom passes this bar.
    alone = own * (n - 1) > 100 * (1 + (12 / n) ** 4) * xp.maximum(total - own, 1e-6 * total)
    among_several = (longest > 200 * median) & (n >= 20)
    wild = (alone & (4 * longest > total)) | (among_several & (7 * longest > total))
    return wild, order[..., 0]


def heavy_tails_flag(spectra: list[Spectrum], bit: int) -> Array | int:
    """Return `bit` where any of the data sets has heavy tails."""
    flags = (flag(spectrum.heavy_tailed, bit) for spectrum in spectra if spectrum.heavy_tailed is not None)
    return functools.reduce(operator.or_, flags, 0)
