"""Signs in a data set that its fit will be far off."""

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.pointwise import pointwise
from pss._backend.tracing import fused
from pss._linalg.masks import as_count, count, pick
from pss._result.status import Caution, flag

_CONSTANT_SHARE = 0.02
_FAINT = 3e-4  # of the noise level; chance takes a rough variance that low once in 1e10 times
_FEWEST_ROWS = 12


@fused
def feature_cautions(variances: Array, noise: Array, n: Array) -> Array:
    """Flag the features, (..., p), that one noise level for all would misstate."""
    xp, noise = namespace(variances), noise[..., None]
    constant = count(variances <= (1e3 * epsilon(noise)) ** 2 * noise)
    return _feature_bits(
        constant, int(_CONSTANT_SHARE * variances.shape[-1]), xp.min(variances, axis=-1), noise[..., 0], n
    )


@pointwise
def _feature_bits(constant: Array, most: int, least: Array, noise: Array, n: Array) -> Array:
    faint = (least < _FAINT * noise) & (n >= _FEWEST_ROWS) & (constant <= most)
    return flag(constant > most, Caution.TARGET_DEAD_FEATURES) | flag(faint, Caution.TARGET_FAINT_FEATURES)


@fused
def wild_row(lengths: Array, n: Array, center: bool) -> tuple[Array, Array]:
    """Return the caution for a row that dwarfs the others, and the longest row, from squared lengths (..., rows)."""
    xp = namespace(lengths)
    order = xp.argsort(-lengths, axis=-1)
    longest, middle = order[..., 0], pick(order, as_count(n / 2))
    return _wild(pick(lengths, longest), pick(lengths, middle), xp.sum(lengths, axis=-1), n, center), longest


@pointwise
def _wild(longest: Array, median: Array, total: Array, n: Array, center: bool) -> Array:
    xp, pull = namespace(n), 1 + int(center) / n  # a row draws the mean toward itself
    # Against the others' spread. Even if they vary in one direction alone, chance seldom passes this bar.
    alone = longest * pull * (n - 1) > 100 * (1 + (12 / n) ** 4) * xp.maximum(total - longest * pull, 1e-6 * total)
    among_several = (longest > 200 * median) & (n >= 20)
    return flag((alone & (4 * longest > total)) | (among_several & (7 * longest > total)), Caution.TARGET_WILD_ROW)
